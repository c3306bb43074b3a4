package etcd

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/internal/support/pause"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/selector"
)

// Once a new leader is known, a write from before is given up if its member has been silent for lostAfterSilence,
// or in any case after lostAfterElection. etcd itself would wait for 7 s.
const (
	lostAfterSilence  = 500 * time.Millisecond
	lostAfterElection = 2 * time.Second
)

var (
	errDeposed  = status.Error(codes.Unavailable, "the leader was replaced before it answered")
	errStranger = status.Error(codes.Unavailable, "another cluster has taken over the member's address")
)

// Send implements [proxy.TypedRequest].
func (r *request[R]) Send(a proxy.TypedAttempt[answer[R]], _ *proxy.Batch) {
	go func() { a.End(r.attempt(a.Replica()), nil) }()
}

func (r *request[R]) attempt(replica *proxy.Replica) proxy.TypedResult[answer[R]] {
	v := r.cluster.view.Load()
	m := v.byReplica[replica]
	if m == nil {
		return proxy.TypedResult[answer[R]]{Outcome: proxy.Unsent}
	}
	l, reach := m.way()
	if reach == proxy.Down || reach == proxy.Soon {
		return proxy.TypedResult[answer[R]]{Outcome: proxy.Unsent}
	}
	var trailer metadata.MD
	var server peer.Peer // which gRPC fills in once the call has a stream
	reply, err := r.call(v, l, grpc.Trailer(&trailer), grpc.Peer(&server))
	outcome := judge(err, r.isWrite(), server.Addr != nil)
	// A read that only the leader can answer, or that no other member could, may go to the same one again.
	isPassing := outcome == proxy.Faulted && !r.isWrite() && status.Code(err) == codes.Unavailable
	if isPassing && (r.needsLeader() || !v.hasOtherThan(m)) {
		outcome = proxy.Unsent
	}
	result := proxy.TypedResult[answer[R]]{Outcome: outcome, Feedback: feedbackOf(trailer)}
	if outcome == proxy.Unsent || outcome == proxy.Faulted {
		l.doubt()
		v.pollAll()
	}
	if outcome == proxy.Unsent {
		r.setback.Store(err)
		return result
	}
	mayBeApplied := r.isWrite() && outcome == proxy.Faulted
	result.Reply = &answer[R]{reply: reply, member: m.name, err: err, mayBeApplied: mayBeApplied}
	return result
}

// call makes one attempt, and learns what its reply says of the cluster.
func (r *request[R]) call(v *view, l *link, options ...grpc.CallOption) (R, error) {
	ctx, cancel := context.WithDeadline(l.ctx, r.deadline)
	defer cancel()
	if r.needsLeader() {
		ctx = requiringLeader(ctx)
		defer context.AfterFunc(v.reign.ctx, func() {
			if r.isWrite() {
				awaitLoss(ctx, l)
			}
			cancel()
		})()
	}
	sentAt := time.Now()
	l.beginCall()
	reply, err := r.invoke(ctx, l, options...)
	l.endCall(err == nil)
	if err != nil {
		isDeposed := status.Code(err) == codes.Canceled && v.reign.ctx.Err() != nil
		if isDeposed {
			err = errDeposed
		}
		return reply, err
	}
	header := reply.GetHeader()
	if header != nil && header.ClusterId != v.clusterID {
		return reply, errStranger
	}
	if header.GetRaftTerm() > v.reign.term {
		v.pollAll()
	}
	if r.needsLeader() {
		l.noteProof(sentAt)
	}
	return reply, nil
}

// awaitLoss returns once a write from before an election is unlikely to get an answer.
func awaitLoss(ctx context.Context, l *link) {
	ctx, cancel := context.WithTimeout(ctx, lostAfterElection)
	defer cancel()
	for l.silence() < lostAfterSilence {
		if !pause.For(ctx, pollAtMost) {
			return
		}
	}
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
