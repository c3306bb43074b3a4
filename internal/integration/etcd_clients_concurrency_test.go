package integration

import (
	"cmp"
	"fmt"
	"strconv"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"
	"golang.org/x/sync/errgroup"
)

func (r *etcdRun) session(lease clientv3.LeaseID) *concurrency.Session {
	session, err := concurrency.NewSession(r.client, concurrency.WithLease(r.grant(lease)))
	must(r.t, err)
	return session
}

// queueUp starts a call that has to wait behind the one key under a prefix. It returns a wait for the call's end.
func (r *etcdRun) queueUp(prefix string, call func() error) (wait func()) {
	ended := make(chan error, 1)
	go func() { ended <- call() }()
	r.awaitKeys(prefix, 2)
	if len(ended) > 0 {
		r.t.Errorf("the second caller on %s did not wait", prefix)
	}
	return func() { must(r.t, <-ended) }
}

func (r *etcdRun) clientMutex() {
	holder := r.session(0x21)
	first := concurrency.NewMutex(holder, "mutex")
	second := concurrency.NewMutex(r.session(0x22), "mutex")
	must(r.t, first.Lock(r.ctx))
	r.expect("try", "Locked by another session")(nil, second.TryLock(r.ctx))
	wait := r.queueUp("mutex/", func() error { return second.Lock(r.ctx) })
	must(r.t, first.Unlock(r.ctx))
	wait()
	r.expect("the second owns it", `"succeeded":true`)(r.client.Txn(r.ctx).If(second.IsOwner()).Commit())
	wait = r.queueUp("mutex/", func() error { return first.Lock(r.ctx) })
	sure(r.client.Revoke(r.ctx, 0x22))
	wait()
	r.note("after the holder's lease has ended", first.Key(), "mutex/21")
}

func (r *etcdRun) clientElection() {
	first := concurrency.NewElection(r.session(0x31), "election")
	second := concurrency.NewElection(r.session(0x32), "election")
	r.expect("before a campaign", "no leader")(first.Leader(r.ctx))
	must(r.t, first.Campaign(r.ctx, "one"))
	observed := second.Observe(r.ctx)
	r.expect("observed", `"value":"one"`)((<-observed).Kvs, nil)
	must(r.t, first.Proclaim(r.ctx, "two"))
	r.expect("proclaimed", `"value":"two"`)((<-observed).Kvs, nil)
	wait := r.queueUp("election/", func() error { return second.Campaign(r.ctx, "three") })
	must(r.t, first.Resign(r.ctx))
	wait()
	r.expect("the successor", `"value":"three"`)((<-observed).Kvs, nil)
	r.expect("the leader", `"value":"three"`)(first.Leader(r.ctx))
	r.expect("proclaiming too late", "not leader")(nil, first.Proclaim(r.ctx, "four"))
}

func incrementOf(key string) func(concurrency.STM) error {
	return func(stm concurrency.STM) error {
		n, err := strconv.Atoi(cmp.Or(stm.Get(key), "0"))
		stm.Put(key, strconv.Itoa(n+1))
		stm.Put(key+"/before", strconv.Itoa(n))
		return err
	}
}

func (r *etcdRun) clientSTM() {
	const rounds = 5
	for _, level := range []struct {
		isolation concurrency.Isolation
		writers   int
	}{
		{concurrency.SerializableSnapshot, 4},
		{concurrency.Serializable, 4},
		{concurrency.RepeatableReads, 4},
		{concurrency.ReadCommitted, 1}, // which detects no conflicts
	} {
		key := fmt.Sprint("stm/", level.isolation)
		for range rounds {
			r.leader() // ReadCommitted reads from any member, which may be behind
			var writers errgroup.Group
			for range level.writers {
				writers.Go(func() error {
					_, err := concurrency.NewSTM(r.client, incrementOf(key),
						concurrency.WithIsolation(level.isolation), concurrency.WithAbortContext(r.ctx))
					return err
				})
			}
			must(r.t, writers.Wait())
		}
		r.expect(key, fmt.Sprintf(`"value":"%d"`, level.writers*rounds))(r.client.Get(r.ctx, key))
	}
}

func (r *etcdRun) lockAndElectionServices() {
	ctx := r.ctx
	first := int64(r.grant(0x41))
	second := int64(r.grant(0x42))

	locks := v3lockpb.NewLockClient(r.client.ActiveConnection())
	lock := func(lease int64) (*v3lockpb.LockResponse, error) {
		return locks.Lock(ctx, &v3lockpb.LockRequest{Name: []byte("lock"), Lease: lease})
	}
	r.expect("lock", `"key":"lock/41"`)(lock(first))
	r.expect("lock without a lease", "lease not found")(lock(1))
	wait := r.queueUp("lock/", func() error {
		_, err := lock(second)
		return err
	})
	r.expect("unlock", `"revision"`)(locks.Unlock(ctx, &v3lockpb.UnlockRequest{Key: []byte("lock/41")}))
	wait()

	elections := v3electionpb.NewElectionClient(r.client.ActiveConnection())
	office := &v3electionpb.LeaderRequest{Name: []byte("office")}
	campaign := func(lease int64, value string) (*v3electionpb.CampaignResponse, error) {
		request := &v3electionpb.CampaignRequest{Name: office.Name, Lease: lease, Value: []byte(value)}
		return elections.Campaign(ctx, request)
	}
	r.expect("before a campaign", "no leader")(elections.Leader(ctx, office))
	won := sure(campaign(first, "one"))
	r.expect("campaign", `"key":"office/41"`)(won, nil)
	observed := sure(elections.Observe(ctx, office))
	r.expect("observed", `"value":"one"`)(observed.Recv())
	proclamation := &v3electionpb.ProclaimRequest{Leader: won.Leader, Value: []byte("two")}
	r.expect("proclaim", `"revision"`)(elections.Proclaim(ctx, proclamation))
	r.expect("proclaimed", `"value":"two"`)(observed.Recv())
	wait = r.queueUp("office/", func() error {
		_, err := campaign(second, "three")
		return err
	})
	r.expect("resign", `"revision"`)(elections.Resign(ctx, &v3electionpb.ResignRequest{Leader: won.Leader}))
	wait()
	r.expect("the successor", `"value":"three"`)(observed.Recv())
	r.expect("the leader", `"value":"three"`)(elections.Leader(ctx, office))
	r.expect("proclaiming too late", "not leader")(elections.Proclaim(ctx, proclamation))
}
