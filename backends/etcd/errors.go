package etcd

import (
	"errors"
	"fmt"
	"strings"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/proxy"
)

// droppedProposal is how a leader that is handing over refuses a write, which it has not applied.
const droppedProposal = "raft proposal dropped"

// judge says what the end of a call means for the request, and what the client should see of it.
func (r *request) judge(err error) (proxy.Outcome, error) {
	s := status.Convert(err)
	as := func(kind error) error { return fmt.Errorf("%w: %s", kind, s.Message()) }
	switch {
	case err == nil, errors.Is(err, keyvalue.ErrNotFound), errors.Is(err, keyvalue.ErrMismatch):
		return proxy.Served, err
	case errors.Is(err, errStale):
		return proxy.Rejected, err
	case errors.Is(err, errLogin):
		return proxy.Failed, fmt.Errorf("%w: %w", keyvalue.ErrUnavailable, err)
	case r.toLeader && (s.Message() == droppedProposal || isOneOf(err, rpctypes.ErrNoLeader) || r.Repeatable && isOneOf(err, rpctypes.ErrLeaderChanged)):
		r.cluster.doubtLeader()
		return proxy.Unsent, nil
	case isOneOf(err, rpctypes.ErrTooManyRequests):
		return proxy.Failed, as(keyvalue.ErrUnavailable)
	case isOneOf(err, rpctypes.ErrRequestTooLarge), !r.Repeatable && strings.HasPrefix(s.Message(), "grpc: received message larger than max"):
		return proxy.Rejected, as(keyvalue.ErrTooLarge)
	case s.Code() == codes.PermissionDenied, s.Code() == codes.Unauthenticated, isOneOf(err, rpctypes.ErrUserEmpty):
		return proxy.Rejected, as(keyvalue.ErrForbidden)
	}
	r.cluster.pollAll()
	switch {
	case !r.Repeatable:
		return proxy.Faulted, as(keyvalue.ErrUnknown)
	case r.toLeader && (s.Code() == codes.Unavailable || s.Code() == codes.Canceled):
		r.cluster.doubtLeader()
		return proxy.Unsent, nil // a read may go again to whoever leads next, the same member included
	default:
		return proxy.Faulted, as(keyvalue.ErrUnavailable)
	}
}
