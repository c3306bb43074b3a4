package etcd

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/internal/etcdwire"
	"github.com/manx-proxy/manx/internal/support/pause"
	"github.com/manx-proxy/manx/proxy"
)

// nearWithin is by how much a member's round trip may exceed twice the shortest, for it to count as near.
const nearWithin = time.Millisecond

var errTokenRenewed = status.Error(codes.Unavailable, "manx: the lent login has a new token; open a new stream")

var bothWays = &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}

// Stream is a call that stays on one member. One goroutine may send while another receives.
type Stream struct {
	stream grpc.ClientStream
	ctx    context.Context
	cancel context.CancelCauseFunc
	// lender is nil unless the call has the sidecar's login, with this token.
	lender *loggedIn
	token  string
	// Close ends the call. It must be called in the end.
	Close func()
}

// Open starts a call of any kind on one member. It has no timeout of the sidecar's, and is never repeated.
// A Serializable call goes to one of the nearest members. That and a Linearizable one end with Unavailable
// once the member has long stalled, or is cut off, so that the client can go on elsewhere.
// Errors are those of [Cluster.Forward].
func (c *Cluster) Open(ctx context.Context, call Call) (*Stream, error) {
	l, err := c.awaitLink(ctx, &call)
	if err != nil {
		return nil, asStatus(err)
	}
	ctx, cancel := context.WithCancelCause(call.outgoing(ctx))
	stopWatching := func() bool { return false }
	if call.Route == Serializable || call.Route == Linearizable {
		stopWatching = context.AfterFunc(l.stint.Load().ctx, func() { cancel(errLeft) })
	}
	s := &Stream{ctx: ctx, cancel: cancel, Close: func() {
		stopWatching()
		cancel(nil)
	}}
	if err := s.start(l, &call); err != nil {
		defer s.Close()
		return nil, asStatus(explainCancellation(ctx, err))
	}
	return s, nil
}

func (s *Stream) start(l *link, call *Call) (err error) {
	if call.LendsLogin {
		s.lender = l.own
		s.token, err = l.own.checkedToken(s.ctx)
		if err != nil {
			return err
		}
	}
	conn := l.conn
	if call.Route == Write {
		conn, err = l.patient()
		if err != nil {
			return err
		}
	}
	s.stream, err = conn.NewStream(withToken(s.ctx, s.token), bothWays, call.Method, asBytes...)
	return err
}

// Send fails if the call has ended. Receive then says why.
func (s *Stream) Send(message []byte) error {
	if s.hasOldToken() {
		s.cancel(errTokenRenewed)
		return errTokenRenewed
	}
	return s.stream.SendMsg((*etcdwire.Message)(&message))
}

// hasOldToken reports whether etcd would refuse a new watch on the stream, whose client cannot log in again.
func (s *Stream) hasOldToken() bool {
	if s.lender == nil {
		return false
	}
	current, err := s.lender.checkedToken(s.ctx)
	return err == nil && current != s.token
}

// CloseSend says that no more messages follow.
func (s *Stream) CloseSend() { _ = s.stream.CloseSend() }

// Receive returns the next message, or [io.EOF] once the call has succeeded.
func (s *Stream) Receive() ([]byte, error) {
	var message etcdwire.Message
	err := s.stream.RecvMsg(&message)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, explainCancellation(s.ctx, err)
	}
	return message, err
}

// awaitLink returns the link for a call that does not go through the dispatcher, by the same rules.
func (c *Cluster) awaitLink(ctx context.Context, call *Call) (*link, error) {
	for began := time.Now(); ; {
		v := c.view.Load()
		if l := c.chooseLink(v, call.Route); l != nil {
			return l, nil
		}
		o := v.findOutage()
		refusesToWait := o != nil && call.requiresLeader()
		isHopeless := !call.WaitsForCluster && c.isHopeless(call.Route.needsLeader())
		hasTime := time.Since(began) < c.config.RequestTimeout && !isHopeless
		if hasTime && !refusesToWait && pause.For(ctx, pollAtMost) {
			continue
		}
		if o != nil {
			return nil, o.cause
		}
		return nil, errUnreached
	}
}

// chooseLink returns nil if no member can take a call on the route now.
func (c *Cluster) chooseLink(v *view, route Route) *link {
	var ready []*link
	for _, replica := range v.group.Replicas() {
		if l, reach := c.reachOn(route, v, v.byReplica[replica]); reach == proxy.Ready {
			ready = append(ready, l)
		}
	}
	switch {
	case len(ready) == 0:
		return nil
	case route == Serializable:
		return oneOfTheNearest(ready)
	default:
		return ready[0]
	}
}

// oneOfTheNearest chooses at random, so that a fleet's watches are spread over the members. It passes over
// those that know no leader, unless none does.
func oneOfTheNearest(links []*link) *link {
	isLeaderless := func(l *link) bool {
		s, _ := l.lastStatus()
		return !s.hasLeader
	}
	if fit := slices.DeleteFunc(slices.Clone(links), isLeaderless); len(fit) > 0 {
		links = fit
	}
	nearest := slices.MinFunc(links, func(a, b *link) int { return cmp.Compare(a.roundTrip(), b.roundTrip()) })
	limit := 2*nearest.roundTrip() + nearWithin
	near := slices.DeleteFunc(links, func(l *link) bool { return l != nearest && l.roundTrip() > limit })
	return near[rand.N(len(near))]
}
