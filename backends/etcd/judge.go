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

// judge says what the end of a call means for its request. For a write, only Faulted may have been applied.
func judge(err error, isWrite, hadStream bool) proxy.Outcome {
	switch {
	case err == nil:
		return proxy.Served
	case !hadStream, errors.Is(err, errLogin), isOneOf(err, errDropped, rpctypes.ErrNoLeader):
		return proxy.Unsent
	case !isWrite && isOneOf(err, rpctypes.ErrLeaderChanged):
		return proxy.Unsent
	case isOneOf(err, rpctypes.ErrTooManyRequests):
		return proxy.Failed
	case isCallersFault(err):
		return proxy.Rejected
	default:
		return proxy.Faulted
	}
}

func isCallersFault(err error) bool {
	switch status.Code(err) {
	case codes.InvalidArgument, codes.NotFound, codes.OutOfRange, codes.FailedPrecondition,
		codes.PermissionDenied, codes.Unauthenticated, codes.Unimplemented:
		return true
	default:
		return oversize(err) > 0
	}
}

// oversize returns the size of the message that gRPC, on either side, would not receive. It is zero for other errors.
func oversize(err error) (bytes int) {
	if s := status.Convert(err); s.Code() == codes.ResourceExhausted {
		_, _ = fmt.Sscanf(s.Message(), "grpc: received message larger than max (%d vs.", &bytes)
	}
	return bytes
}
