package etcd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/errgroup"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

const (
	// deciderKey is held, under a lease, by the one optimizer that may move the leader.
	deciderKey = "/manx/decider"
	// maxLag is how many entries a member may be behind the leader and count as caught up.
	maxLag = 1000
)

// Inspect implements [api.Cluster].
func (c *Cluster) Inspect(ctx context.Context) (api.Health, error) {
	v := c.view.Load()
	if v == nil {
		return api.Health{}, c.failure.Load()
	}
	members := v.sorted()
	statuses := make([]*pb.StatusResponse, len(members))
	trips := make([]map[string]float64, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
			defer cancel()
			statuses[i], _ = pb.NewMaintenanceClient(m.conn).Status(ctx, &pb.StatusRequest{})
		})
		asking.Go(func() { trips[i] = c.peerRoundTrips(m, v) })
	}
	asking.Wait()

	health := api.Health{Database: v.database(), Unhealthy: slices.Clone(v.absent), PeerRTT: placement.Matrix{}}
	leads := slices.IndexFunc(statuses, func(s *pb.StatusResponse) bool { return s != nil && s.Leader == s.Header.MemberId })
	if leads < 0 {
		return health, errors.New("no member leads")
	}
	health.Leader = members[leads].name
	for i, s := range statuses {
		name := members[i].name
		health.PeerRTT[name] = trips[i]
		if s == nil || len(s.Errors) > 0 || s.Leader != members[leads].id {
			health.Unhealthy = append(health.Unhealthy, name)
		} else if s.RaftAppliedIndex+maxLag >= statuses[leads].RaftIndex {
			health.CaughtUp = append(health.CaughtUp, name)
		}
	}
	return health, nil
}

func (c *Cluster) leaderMember() (*member, error) {
	if m := c.view.Load().member(c.leader.Load().id); m != nil {
		return m, nil
	}
	return nil, errors.New("no member leads")
}

// Claim implements [api.Cluster]. Each claim takes a new lease, and gives up the last.
func (c *Cluster) Claim(ctx context.Context, lasts time.Duration) (bool, error) {
	m, err := c.leaderMember()
	if err != nil {
		return false, err
	}
	leases := pb.NewLeaseClient(m.conn)
	key := []byte(deciderKey)
	granted, err := leases.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: int64(lasts/time.Second) + 1})
	if err != nil {
		return false, err
	}
	// An absent key counts as having the lease zero.
	claim, err := pb.NewKVClient(m.conn).Txn(ctx, &pb.TxnRequest{
		Compare: []*pb.Compare{{Key: key, Target: pb.Compare_LEASE, TargetUnion: &pb.Compare_Lease{Lease: c.deciderLease}}},
		Success: []*pb.RequestOp{{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: key, Lease: granted.ID}}}},
	})
	if err != nil {
		return false, err
	}
	spare := c.deciderLease
	c.deciderLease = granted.ID
	if !claim.Succeeded {
		spare = granted.ID
		c.deciderLease = 0
	}
	if spare != 0 {
		_, _ = leases.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: spare}) // or else it expires
	}
	return claim.Succeeded, nil
}

// LongestLease implements [api.Cluster].
func (c *Cluster) LongestLease(ctx context.Context) (time.Duration, error) {
	m, err := c.leaderMember()
	if err != nil {
		return 0, err
	}
	client := pb.NewLeaseClient(m.conn)
	all, err := client.LeaseLeases(ctx, &pb.LeaseLeasesRequest{})
	if err != nil {
		return 0, err
	}
	seconds := make([]int64, len(all.Leases)+1)
	var asking errgroup.Group
	asking.SetLimit(64)
	for i, lease := range all.Leases {
		if lease.ID == c.deciderLease {
			continue
		}
		asking.Go(func() error {
			lifetime, err := client.LeaseTimeToLive(ctx, &pb.LeaseTimeToLiveRequest{ID: lease.ID})
			seconds[i] = lifetime.GetGrantedTTL()
			if isOneOf(err, rpctypes.ErrLeaseNotFound) {
				return nil
			}
			return err
		})
	}
	err = asking.Wait()
	const tenYears = 10 * 365 * 24 * 3600 // which keeps sums of durations from overflowing
	return time.Duration(min(slices.Max(seconds), tenYears)) * time.Second, err
}

// Move implements [api.Cluster].
func (c *Cluster) Move(ctx context.Context, name string) error {
	from, err := c.leaderMember()
	if err != nil {
		return err
	}
	defer c.pollAll()
	for _, to := range c.view.Load().members {
		if to.name == name {
			_, err := pb.NewMaintenanceClient(from.conn).MoveLeader(ctx, &pb.MoveLeaderRequest{TargetID: to.id})
			return err
		}
	}
	return fmt.Errorf("%s is no voting member", name)
}
