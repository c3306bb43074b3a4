package etcd

import (
	"context"
	"errors"
	"fmt"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/atomic"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/selector"
)

// requestOverhead is roughly what a request holds besides its message.
const requestOverhead = 1024

var (
	errOverloaded = errors.New("etcd cannot keep up")
	errUnreached  = errors.New("no member took the request in time")
)

// headed is a reply of etcd.
type headed interface {
	GetHeader() *pb.ResponseHeader
}

// operation is a unary call, and what routing needs to know of it.
type operation[R headed] struct {
	// class is WeakRead for what any member can answer, StrongRead for a read through the leader, or Write.
	class    selector.Class
	size     int
	deadline time.Time
	// isAbandoned may be nil.
	isAbandoned func() bool
	invoke      func(context.Context, *link, ...grpc.CallOption) (R, error)
}

// answer is the end of an operation.
type answer[R headed] struct {
	reply R
	// member is empty unless the reply or the error is a member's.
	member string
	err    error
	// mayBeApplied is set with an error that leaves it open whether a write took effect.
	mayBeApplied bool
}

// request is an operation on its way through the dispatcher.
type request[R headed] struct {
	proxy.Call
	operation[R]
	cluster *Cluster
	done    chan *answer[R]
	// looks counts the dispatcher's looks at the request, under its lock.
	looks int
	// setback is why the last attempt that could be repeated failed.
	setback atomic.Error
}

// run returns once the operation has its answer. The cluster must be connected.
func run[R headed](c *Cluster, op operation[R]) *answer[R] {
	v := c.view.Load()
	r := &request[R]{operation: op, cluster: c, done: make(chan *answer[R], 1)}
	r.Call = proxy.Call{
		Group:         v.group,
		CurrentGroup:  c.currentGroup,
		Class:         op.class,
		Repeatable:    op.class != selector.Write,
		Hedgeable:     op.class != selector.Write,
		Pinned:        r.needsLeader() && !v.isLeaderHidden, // otherwise ranking finds it, as the quickest
		AvoidsStalled: true,
		Size:          op.size + requestOverhead,
		Timeout:       time.Until(op.deadline),
	}
	proxy.SubmitTyped(c.config.Dispatcher, &r.Call, r, nil)
	return <-r.done
}

func (c *Cluster) currentGroup() *proxy.Group { return c.view.Load().group }

func (r *request[R]) needsLeader() bool { return r.class != selector.WeakRead }
func (r *request[R]) isWrite() bool     { return r.class == selector.Write }

// Reach implements [proxy.TypedRequest].
func (r *request[R]) Reach(replica *proxy.Replica) proxy.Reach {
	v := r.cluster.view.Load()
	m := v.byReplica[replica]
	if m == nil {
		return proxy.Stalled // it has left the cluster, and what it owes is better asked of another
	}
	l, reach := m.way()
	switch {
	case reach == proxy.Down && !v.hasOtherThan(m):
		return proxy.Soon // Abandoned decides for how long
	case reach != proxy.Ready:
		return reach
	case l.isDoubted():
		return proxy.Soon
	case r.needsLeader():
		return r.cluster.reachLeaderThrough(v, m, l, r.isWrite())
	default:
		return proxy.Ready
	}
}

// hasOtherThan reports whether another member's link is not down.
func (v *view) hasOtherThan(m *member) bool {
	for _, other := range v.members {
		if _, reach := other.way(); other != m && reach != proxy.Down {
			return true
		}
	}
	return false
}

// Abandoned implements [proxy.TypedRequest].
func (r *request[R]) Abandoned() bool {
	r.looks++
	hasWaited := r.looks > 1
	if hasWaited && r.isAbandoned != nil && r.isAbandoned() {
		return true
	}
	return r.cluster.ctx.Err() != nil || r.cluster.isHopeless(r.needsLeader())
}

// Release implements [proxy.TypedRequest].
func (r *request[R]) Release() {}

// Reply implements [proxy.TypedRequest].
func (r *request[R]) Reply(reply *answer[R], _ *proxy.Replica, _ *proxy.Batch) { r.done <- reply }

// Fail implements [proxy.TypedRequest]. Each attempt that was sent ends with an answer, so nothing was applied.
func (r *request[R]) Fail(failure proxy.Failure, _ *proxy.Batch) {
	r.done <- &answer[R]{err: r.explain(failure)}
}

func (r *request[R]) explain(failure proxy.Failure) error {
	if failure == proxy.Overloaded {
		return errOverloaded
	}
	if o := r.cluster.view.Load().findOutage(); o != nil {
		return o.cause
	}
	if setback := r.setback.Load(); setback != nil {
		return fmt.Errorf("%w; the last one said: %s", errUnreached, status.Convert(setback).Message())
	}
	return errUnreached
}
