package etcd

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/proxy"
)

const (
	// pollEvery is how often each member is asked who leads. Any sign of an election asks at once,
	// but no more often than pollAtMost.
	pollEvery  = 500 * time.Millisecond
	pollAtMost = 20 * time.Millisecond

	// Writes are held from holdLead before an announced move until it is made, but no longer than maxHold.
	holdLead = 200 * time.Millisecond
	maxHold  = time.Second
)

// leadership is who leads, and whether requests should go there just now.
type leadership struct {
	leader atomic.Pointer[leader]
	// doubtedAt is when the leader last turned a request away.
	doubtedAt atomic.Time
	move      atomic.Pointer[move]
}

type leader struct {
	id, term uint64
	// reign ends when another leader is known.
	reign context.Context
	end   context.CancelFunc
}

func newLeader(id, term uint64) *leader {
	reign, end := context.WithCancel(context.Background())
	return &leader{id, term, reign, end}
}

type move struct {
	to       string
	holdFrom time.Time
}

// poll follows one member until it is closed.
func (c *Cluster) poll(m *member, clusterID uint64) {
	defer m.close()
	for m.ctx.Err() == nil {
		ctx, cancel := context.WithTimeout(m.ctx, c.config.ConnectTimeout)
		began := time.Now()
		status, err := pb.NewMaintenanceClient(m.conn).Status(ctx, &pb.StatusRequest{})
		cancel()
		m.recordPoll(time.Since(began), err)
		if err == nil {
			isOurs := status.Header.ClusterId == clusterID && status.Header.MemberId == m.id
			m.isStranger.Store(!isOurs)
			if isOurs {
				c.heardAt.Store(time.Now())
				c.learnLeader(status)
			}
		}
		select {
		case <-m.ctx.Done():
		case <-time.After(pollEvery):
		case <-m.pollNow:
			time.Sleep(pollAtMost - time.Since(began))
		}
	}
}

// learnLeader believes the highest term that has a leader. A member that is cut off may count its
// term up alone, but names none. If the leader's own term has gone back, the cluster was restored.
func (c *Cluster) learnLeader(status *pb.StatusResponse) {
	for status.Leader != 0 {
		known := c.leader.Load()
		if status.RaftTerm == known.term || status.RaftTerm < known.term && status.Header.MemberId != known.id {
			return
		}
		if c.leader.CompareAndSwap(known, newLeader(status.Leader, status.RaftTerm)) {
			known.end()
			c.config.Log.Debug("etcd has a leader", "member", c.leaderName(), "term", status.RaftTerm)
		}
	}
}

func (c *Cluster) leaderName() string {
	if m := c.view.Load().member(c.leader.Load().id); m != nil {
		return m.name
	}
	return ""
}

func (c *Cluster) pollAll() {
	for _, m := range c.view.Load().members {
		m.wake()
	}
}

// doubtLeader pauses requests to the leader for a moment, and asks who it is.
func (c *Cluster) doubtLeader() {
	c.doubtedAt.Store(time.Now())
	c.pollAll()
}

// reachLeader is Ready only for the leader. While there is none to send to, a request waits.
func (c *Cluster) reachLeader(m *member, isWrite bool) proxy.Reach {
	switch id := c.leader.Load().id; {
	case id != m.id && c.view.Load().member(id) != nil:
		return proxy.Soon
	case id != m.id, m.reach() != proxy.Ready, isWrite && c.holdsWrites(m):
		c.pollAll()
		return proxy.Soon
	case time.Since(c.doubtedAt.Load()) < pollAtMost:
		return proxy.Soon
	default:
		return proxy.Ready
	}
}

// holdsWrites reports whether the leader is about to hand over, during which it drops proposals.
func (c *Cluster) holdsWrites(leader *member) bool {
	mv := c.move.Load()
	if mv == nil || mv.to == leader.name {
		return false
	}
	held := time.Since(mv.holdFrom)
	return 0 <= held && held < maxHold
}
