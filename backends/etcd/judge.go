package etcd

import (
	"errors"
	"fmt"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/proxy"
)

// errDropped is how a leader that is handing over refuses a write, which it has not applied.
var errDropped = errors.New("raft proposal dropped")

// judge says what an attempt's error means for the request.
func (r *request[R]) judge(err error, hadStream bool, v *view, from *member) proxy.Outcome {
	isRead := r.route != Write
	isUnavailable := status.Code(err) == codes.Unavailable
	switch {
	case r.ctx.Err() != nil: // the client has left, or its time is up
		return proxy.Rejected
	case errors.Is(err, errLogin), isOneOf(err, errDropped, rpctypes.ErrNoLeader), !hadStream && isUnavailable:
		return proxy.Unsent
	case isRead && isTokenError(err):
		return proxy.RejectedHere // each member lets tokens expire by itself
	case isRead && from != v.leader && isOneOf(err, rpctypes.ErrFutureRev, rpctypes.ErrPermissionDenied):
		return proxy.RejectedHere // a follower may be behind
	case isOneOf(err, rpctypes.ErrTooManyRequests):
		return proxy.Failed
	case !isUnavailable:
		return proxy.Rejected // which keeps one client's bad messages from counting against a member
	case isRead && (r.route.needsLeader() || !v.hasOtherThan(from)):
		return proxy.Unsent // it may go to the same member again
	default:
		return proxy.Faulted
	}
}

// isRefusal reports whether an error shows that a write was not applied.
func isRefusal(err error) bool {
	switch status.Code(err) {
	case codes.InvalidArgument, codes.NotFound, codes.OutOfRange, codes.FailedPrecondition,
		codes.PermissionDenied, codes.Unauthenticated, codes.Unimplemented:
		return true
	default:
		return oversize(err) > 0 || isOneOf(err, rpctypes.ErrTooManyRequests)
	}
}

// oversize returns the size of the message that gRPC, on either side, would not receive. It is zero for other errors.
func oversize(err error) (bytes int) {
	if s := status.Convert(err); s.Code() == codes.ResourceExhausted {
		_, _ = fmt.Sscanf(s.Message(), "grpc: received message larger than max (%d vs.", &bytes)
	}
	return bytes
}
