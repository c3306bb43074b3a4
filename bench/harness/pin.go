package harness

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// pin returns the one member that a pinned target uses. Of the followers it takes the last, which faults harm.
func (s *stage) pin(ctx context.Context, t target) (string, error) {
	wanted := strings.TrimPrefix(t.kind, "clientv3-")
	if wanted == "nearest" {
		return s.nearestMember(ctx)
	}
	for _, endpoint := range slices.Backward(s.etcd.settings.Endpoints) {
		role, err := s.etcd.roleOf(ctx, endpoint)
		if err != nil {
			return "", fmt.Errorf("asking %s for its role: %w", endpoint, err)
		}
		if role == wanted {
			return endpoint, nil
		}
	}
	return "", fmt.Errorf("--etcd-endpoints names no %s", wanted)
}

func (e *etcdStore) roleOf(ctx context.Context, endpoint string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	status, err := e.Status(ctx, endpoint)
	switch {
	case err != nil:
		return "", err
	case status.Leader == status.Header.MemberId:
		return "leader", nil
	default:
		return "follower", nil
	}
}

// nearestMember returns the member that answers soonest. The lab's are all as near, so there it is the first.
func (s *stage) nearestMember(ctx context.Context) (string, error) {
	endpoints := s.etcd.settings.Endpoints
	if s.lab != nil {
		return endpoints[0], nil
	}
	var trips []time.Duration
	for _, endpoint := range endpoints {
		trip, err := s.roundTrip(ctx, endpoint)
		if err != nil {
			return "", fmt.Errorf("timing %s: %w", endpoint, err)
		}
		trips = append(trips, trip)
	}
	return endpoints[slices.Index(trips, slices.Min(trips))], nil
}

// roundTrip returns the least time that a few serializable reads take at a member.
func (s *stage) roundTrip(ctx context.Context, endpoint string) (time.Duration, error) {
	c, err := connectEtcd(s.etcd.config, endpoint)
	if err != nil {
		return 0, err
	}
	defer c.close()
	least := etcdTimeout
	for range 10 {
		began := time.Now()
		if _, err := c.do(ctx, clientv3.OpGet(s.rows.prefix, clientv3.WithSerializable())); err != nil {
			return 0, err
		}
		least = min(least, time.Since(began))
	}
	return least, nil
}

func (s *stage) describeMember(ctx context.Context, endpoint string) string {
	role, err := s.etcd.roleOf(ctx, endpoint)
	switch {
	case err != nil: // some releases tell only the root role
		return endpoint + ", whose role is unknown"
	case s.lab == nil:
		return "the " + role + " at " + endpoint
	case role == "leader":
		return "the leader"
	case endpoint == s.lab.nodes[len(s.lab.nodes)-1].Address():
		return "the follower that a fault of one member harms"
	default:
		return "a follower that a fault of one member spares"
	}
}
