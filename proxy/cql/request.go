package cql

import (
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
	"github.com/manx-proxy/manx/proxy"
)

const (
	// requestOverhead is roughly what a request holds besides its frame.
	requestOverhead = 512
	// largestPooledFrame keeps one huge request from pinning its memory in the pool.
	largestPooledFrame = 64 << 10
)

var requests = sync.Pool{New: func() any { return new(request) }}

// request is a client's frame on its way through the dispatcher. Requests are pooled with their
// buffers, so that a prepared read allocates nothing.
type request struct {
	proxy.Call
	client       *client
	session      *cassandra.Session
	frame        frame.Frame
	consistency  frame.Consistency
	asksFeedback bool
	holdReply    bool
	isLocal      bool
	unchecked    bool
	// selects is the prepared SELECT that the request runs, if it does.
	selects *statement
	// atomic is set for a plain write to one partition, which Cassandra starts whole or not at all.
	atomic   bool
	deadline time.Time
	// onReply, if set, sees the reply just before the client does.
	onReply    func(frame.Frame)
	reprepares atomic.Int32
	// key is space for a composite partition key.
	key []byte
}

func (c *client) newRequest(f frame.Frame, parsed *frame.Request) *request {
	r := requests.Get().(*request)
	r.client, r.session, r.consistency = c, c.session, parsed.Consistency
	r.isLocal = parsed.Consistency.IsLocal() || parsed.SerialConsistency.IsLocal()
	r.unchecked = parsed.HasPagingState
	config := &c.server.config
	if config.NoFeedback || f.Version() < frame.V4 || f.Op() == frame.OpPrepare || len(f)+cassandra.AskSize > config.MaxFrameSize {
		r.frame, r.asksFeedback = append(r.frame[:0], f...), false
	} else {
		r.frame, r.asksFeedback = config.Cluster.AskForFeedback(r.frame, f)
	}
	r.Size = len(r.frame) + requestOverhead
	c.inFlight.Add(int64(r.Size))
	return r
}

func (r *request) submit(b *wire.Batch) {
	r.deadline = time.Now().Add(r.Timeout)
	r.client.server.config.Dispatcher.Submit(&r.Call, r, b)
}

// Reach implements [proxy.Request].
func (r *request) Reach(replica *proxy.Replica) proxy.Reach { return r.session.Reach(replica) }

// Abandoned implements [proxy.Request].
func (r *request) Abandoned() bool { return r.client.gone.Load() }

// Send implements [proxy.Request].
func (r *request) Send(a proxy.Attempt, b *wire.Batch) {
	if !r.session.Send(cassandra.Exchange{Request: r.frame, Receiver: r, Attempt: a, Deadline: r.deadline, Unchecked: r.unchecked}, b) {
		a.End(proxy.Result{Outcome: proxy.Unsent}, b)
	}
}

// Receive implements [cassandra.Receiver].
func (r *request) Receive(a proxy.Attempt, reply frame.Frame, b *wire.Batch) {
	if reply == nil {
		a.End(proxy.Result{Outcome: proxy.Lost}, b)
		return
	}
	if err := reply.Err(); err != nil {
		if err.Code != frame.Unprepared || !r.reprepare(a, err) {
			a.End(r.judge(err, reply), b)
		}
		return
	}
	if r.selects != nil && r.selects.misfits(reply) {
		a.End(r.selects.askToPrepare(), b)
		return
	}
	if kind, _ := reply.Result(); kind == frame.SchemaChange {
		r.client.server.config.Cluster.SchemaChanged(a.Replica())
		r.holdReply = !r.client.checksAgreement
	}
	result := proxy.Result{Outcome: proxy.Served, Reply: reply}
	if r.asksFeedback {
		result.Reply, result.Feedback = cassandra.TakeFeedback(reply)
	}
	a.End(result, b)
}

// Reply implements [proxy.Request].
func (r *request) Reply(reply []byte, from *proxy.Replica, b *wire.Batch) {
	if r.onReply != nil {
		r.onReply(reply)
	}
	if r.holdReply {
		r.holdReply = false
		go r.client.replyOnAgreement(slices.Clone(reply), r.frame.Stream(), int64(r.Size))
		return
	}
	r.client.deliver(r.frame.Stream(), reply, from, b)
	r.client.answered(int64(r.Size))
}

// Fail implements [proxy.Request].
func (r *request) Fail(failure proxy.Failure, b *wire.Batch) {
	r.Reply(r.explain(failure).Frame(r.frame.Version()), nil, b)
	if failure == proxy.Unreachable && r.client.sink == nil && r.session.IsLockedOut() {
		// A direct connection would have ended too, and the driver would log in anew.
		r.client.wire.SetReadDeadline(time.Now())
	}
}

// Release implements [proxy.Request].
func (r *request) Release() {
	r.client, r.session, r.Group, r.onReply, r.selects = nil, nil, nil, nil, nil
	r.reprepares.Store(0)
	if cap(r.frame) <= largestPooledFrame {
		requests.Put(r)
	}
}
