package etcd

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
	"github.com/manx-proxy/manx/selector"
)

// errStale means that a member turned out too far behind for a bounded read, which the leader then serves.
var errStale = errors.New("the member is behind")

// traffic is what the sidecar learns from its own requests.
type traffic struct {
	mu sync.Mutex
	// The cluster had at most this revision at that time: a request through the leader that began then
	// came back with it. Any member that has it is no staler than that.
	revision   int64
	revisionAt time.Time
	counts     map[placement.Operation]float64
}

func (t *traffic) noteRevision(revision int64, beganAt time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if beganAt.After(t.revisionAt) {
		t.revision = revision
		t.revisionAt = beganAt
	}
}

// freshRevision returns the revision that a member needs to serve a read, or false if only the leader can.
func (t *traffic) freshRevision(op keyvalue.Request) (int64, bool) {
	if op.Consistency != keyvalue.Bounded {
		return 0, op.Consistency == keyvalue.Weak
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.revision, !t.revisionAt.IsZero() && time.Since(t.revisionAt) < op.MaxStale
}

func (t *traffic) count(op keyvalue.Request) {
	operation := placement.Write
	if op.Verb == keyvalue.Get {
		operation = placement.Operation(op.Consistency + "-read")
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[placement.Operation]float64{}
	}
	t.counts[operation]++
}

// Report implements [api.Backend].
func (c *Cluster) Report(context.Context) []api.Database {
	v := c.view.Load()
	db := api.Database{Name: v.database(), Store: placement.Etcd, Leader: c.leaderName()}
	for _, m := range v.sorted() {
		db.Sites = append(db.Sites, api.Site{Name: m.name, Voters: 1, RTT: m.roundTrip().Seconds() * 1e3})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	db.Counts = c.counts
	c.counts = nil
	return []api.Database{db}
}

// Follow implements [api.Backend]. Requests go to the real leader whatever the advice,
// so only an announced move matters. A hold that has begun is not prolonged.
func (c *Cluster) Follow(advice map[string]api.Advice) {
	a := advice[c.view.Load().database()]
	if old := c.move.Load(); a.MoveInMs <= 0 || old != nil && time.Since(old.holdFrom) >= 0 && time.Since(old.holdFrom) < 2*maxHold {
		return
	}
	c.move.Store(&move{a.Leader, time.Now().Add(time.Duration(a.MoveInMs)*time.Millisecond - holdLead)})
}

// feedbackOf reads the trailer "manx-feedback: QUEUE SERVICE_MICROSECONDS", which stock etcd does not send.
func feedbackOf(trailer metadata.MD) (f selector.Feedback) {
	var micros uint32
	var queue uint16
	for _, value := range trailer.Get("manx-feedback") {
		if _, err := fmt.Sscan(value, &queue, &micros); err == nil {
			f = selector.Feedback{Queue: int(queue), Service: time.Duration(max(micros, 1)) * time.Microsecond}
		}
	}
	return f
}
