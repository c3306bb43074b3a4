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
)

const (
	// requestOverhead is roughly what a request holds besides its message.
	requestOverhead = 1024
	// explainWithin is how long before its deadline a waiting call is refused, so that its client learns the cause.
	explainWithin = 100 * time.Millisecond
	// secondOpinionWait is how long a request that has one member's error waits for another member to be free.
	secondOpinionWait = 100 * time.Millisecond
)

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
	route Route
	size  int
	// refusesToWait is set if the client wants an error at once while no member leads.
	refusesToWait bool
	// waitsForCluster is that of [Call].
	waitsForCluster bool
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
	// ctx is that of the attempts. It outlives the answer, so that a hedge's loser shows how slow its member is.
	ctx    context.Context
	cancel context.CancelFunc
	done   chan *answer[R]
	// looks counts the dispatcher's looks at the request, under its lock.
	looks int
	// setback is why the last attempt that could be repeated failed.
	setback atomic.Error
	// refusedAt is when a member last answered with an error.
	refusedAt atomic.Time
}

// run returns once the operation has its answer. The cluster must be connected.
func run[R headed](ctx context.Context, c *Cluster, op operation[R]) *answer[R] {
	v := c.view.Load()
	r := &request[R]{operation: op, cluster: c, done: make(chan *answer[R], 1)}
	r.Call = proxy.Call{
		Group:         v.group,
		CurrentGroup:  c.currentGroup,
		Class:         classes[op.route],
		Repeatable:    op.route != Write,
		Hedgeable:     op.route.isHedged(),
		Pinned:        op.route != Serializable && !v.isLeaderHidden,
		AvoidsStalled: true,
		Unpaced:       true, // etcd's own client would be served, however slowly
		Size:          op.size + requestOverhead,
		Timeout:       c.config.RequestTimeout,
	}
	if deadline, has := ctx.Deadline(); has && op.waitsForCluster {
		left := time.Until(deadline)
		r.Timeout = left - min(left/10, explainWithin)
	}
	r.ctx, r.cancel = detach(ctx)
	proxy.SubmitTyped(c.config.Dispatcher, &r.Call, r, nil)
	select {
	case a := <-r.done:
		return a
	case <-ctx.Done():
		r.cancel()
		return <-r.done
	}
}

// detach returns a context with the values and the deadline of another, but not its cancellation.
func detach(ctx context.Context) (context.Context, context.CancelFunc) {
	if deadline, has := ctx.Deadline(); has {
		return context.WithDeadline(context.WithoutCancel(ctx), deadline)
	}
	return context.WithCancel(context.WithoutCancel(ctx))
}

func (c *Cluster) currentGroup() *proxy.Group { return c.view.Load().group }

// Reach implements [proxy.TypedRequest].
func (r *request[R]) Reach(replica *proxy.Replica) proxy.Reach {
	v := r.cluster.view.Load()
	m := v.byReplica[replica]
	if m == nil {
		return proxy.Stalled // it has left the cluster, and what it owes is better asked of another
	}
	_, reach := r.cluster.reachOn(r.route, v, m)
	if reach == proxy.Down && !v.hasOtherThan(m) {
		return proxy.Soon // Abandoned decides for how long
	}
	return reach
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
	if r.looks > 1 && r.hasWaitedEnough() {
		return true
	}
	if r.ctx.Err() != nil || r.cluster.ctx.Err() != nil {
		return true
	}
	return !r.waitsForCluster && r.cluster.isHopeless(r.route.needsLeader())
}

func (r *request[R]) hasWaitedEnough() bool {
	refusedAt := r.refusedAt.Load()
	switch {
	case !refusedAt.IsZero() && time.Since(refusedAt) > secondOpinionWait:
		return true
	case r.refusesToWait && r.cluster.view.Load().findOutage() != nil:
		return true
	default:
		return r.isAbandoned != nil && r.isAbandoned()
	}
}

// Release implements [proxy.TypedRequest].
func (r *request[R]) Release() { r.cancel() }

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
