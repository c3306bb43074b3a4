package integration

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/manx-proxy/manx/internal/lab/stocketcd"
	"github.com/manx-proxy/manx/internal/support/pause"
)

// showsAfter is how long a defragmentation has to show. A write that has been sent by then cannot be taken back.
const showsAfter = 100 * time.Millisecond

// BenchmarkDefragmentingLeader has the leader defragment for 2 s or more, under the same load through manx and
// through etcd's own client at once. A client of one follower alone shows the best that routing could do.
func BenchmarkDefragmentingLeader(b *testing.B) {
	s := startStockEtcd(b, stocketcd.Options{})
	sidecar := clientOf(s.startSidecar(s.Members))
	viaManx := func(method string) func() error {
		return func() error {
			response, err := sidecar.Do(method, "/v1/kv/k", "")
			if err == nil && response.StatusCode() >= 500 {
				return fmt.Errorf("%s", response.Body())
			}
			return err
		}
	}
	leader := s.Members[0]
	loads := slices.Concat(
		[]*timedLoad{{name: "manx read", run: viaManx("GET")}},
		[]*timedLoad{{name: "manx write", run: viaManx("PUT"), isWrite: true}},
		clientLoads(b, "clientv3", s.client(s.Members...)),
		clientLoads(b, "one follower", s.client(s.Followers(leader)[0])))

	var took time.Duration
	for took < 2*time.Second {
		s.fill(100) // which adds to what there is, since old revisions stay
		must(b, s.MoveLeader(b.Context(), leader))
		ctx, stop := context.WithCancel(b.Context())
		var running sync.WaitGroup
		for _, load := range loads {
			running.Go(func() { load.runUntil(ctx) })
		}
		began := time.Now()
		must(b, leader.Defragment(b.Context()))
		took = time.Since(began)
		stop()
		running.Wait()
	}
	b.Logf("the leader defragmented for %v", took.Round(time.Millisecond))
	for _, load := range loads {
		slices.Sort(load.times)
		b.Logf("%-18s median %v, slowest %v; %d of %d failed", load.name,
			load.times[len(load.times)/2], slices.Max(load.times), load.failures, len(load.times))
	}
}

func clientLoads(b *testing.B, name string, client *clientv3.Client) []*timedLoad {
	errorOf := func(_ any, err error) error { return err }
	return []*timedLoad{
		{name: name + " read", run: func() error { return errorOf(client.Get(b.Context(), "k")) }},
		{name: name + " write", run: func() error { return errorOf(client.Put(b.Context(), "k", "")) }, isWrite: true},
	}
}

// timedLoad is an open loop of 50 requests a second.
type timedLoad struct {
	name    string
	run     func() error
	isWrite bool

	mu       sync.Mutex
	times    []time.Duration
	failures int
}

func (l *timedLoad) runUntil(ctx context.Context) {
	l.times = nil
	l.failures = 0
	var requests sync.WaitGroup
	defer requests.Wait()
	for start := time.Now(); pause.For(ctx, 20*time.Millisecond); {
		isCounted := !l.isWrite || time.Since(start) >= showsAfter
		requests.Go(func() {
			began := time.Now()
			err := l.run()
			if isCounted {
				l.record(time.Since(began), err)
			}
		})
	}
}

func (l *timedLoad) record(took time.Duration, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.times = append(l.times, took.Round(100*time.Microsecond))
	if err != nil {
		l.failures++
	}
}
