package etcd

import (
	"context"
	"errors"
	"fmt"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/placement"
)

// Do implements [keyvalue.Store]. The cluster must be connected.
func (c *Cluster) Do(op keyvalue.Request) (keyvalue.Response, error) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), c.config.RequestTimeout)
	defer cancel()
	asked := placement.Write
	do := c.write
	if op.Verb == keyvalue.Get {
		asked = placement.Operation(op.Consistency + "-read")
		do = c.read
	}
	response, err := do(ctx, &op)
	if err == nil || errors.Is(err, keyvalue.ErrNotFound) || errors.Is(err, keyvalue.ErrMismatch) {
		c.traffic.measure(asked, time.Since(began))
	}
	return response, err
}

func (c *Cluster) read(ctx context.Context, op *keyvalue.Request) (keyvalue.Response, error) {
	a := c.readFresh(ctx, op)
	response := keyvalue.Response{Replica: a.member}
	switch {
	case a.err != nil:
		return response, a.asStoreError()
	case len(a.reply.Kvs) == 0:
		return response, keyvalue.ErrNotFound
	}
	found := a.reply.Kvs[0]
	if op.Require > 0 && int64(op.Require) != found.ModRevision {
		return response, keyvalue.ErrMismatch
	}
	response.Value = found.Value
	response.Version = keyvalue.Version(found.ModRevision)
	return response, nil
}

// readFresh asks the best member if that could be fresh enough, and the leader if it is not.
func (c *Cluster) readFresh(ctx context.Context, op *keyvalue.Request) *answer[*pb.RangeResponse] {
	if needed, isKnown := c.traffic.revisionNeeded(op); isKnown {
		a := c.readKey(ctx, op, Serializable)
		if a.err != nil || a.reply.Header.Revision >= needed {
			return a
		}
	}
	began := time.Now()
	a := c.readKey(ctx, op, Linearizable)
	if a.err == nil {
		c.traffic.noteRevision(a.reply.Header.Revision, began)
	}
	return a
}

func (c *Cluster) readKey(ctx context.Context, op *keyvalue.Request, route Route) *answer[*pb.RangeResponse] {
	c.traffic.count(route)
	request := &pb.RangeRequest{Key: op.Key, Serializable: route == Serializable}
	read := operation[*pb.RangeResponse]{
		route:       route,
		size:        len(op.Key),
		isAbandoned: op.IsAbandoned,
		invoke: func(ctx context.Context, l *link, options ...grpc.CallOption) (*pb.RangeResponse, error) {
			return pb.NewKVClient(l.own).Range(ctx, request, options...)
		},
	}
	return readWithinBudget(ctx, c, read, maxReplyBytes, func(r *pb.RangeResponse) int { return proto.Size(r) })
}

func (c *Cluster) write(ctx context.Context, op *keyvalue.Request) (keyvalue.Response, error) {
	c.traffic.count(Write)
	request := &pb.TxnRequest{Compare: comparison(op.Key, op.Require), Success: []*pb.RequestOp{change(op)}}
	began := time.Now()
	a := run(ctx, c, operation[*pb.TxnResponse]{
		route:       Write,
		size:        len(op.Key) + len(op.Value),
		isAbandoned: op.IsAbandoned,
		invoke: func(ctx context.Context, l *link, options ...grpc.CallOption) (*pb.TxnResponse, error) {
			return pb.NewKVClient(l.own).Txn(ctx, request, options...)
		},
	})
	response := keyvalue.Response{Replica: a.member}
	if a.err != nil {
		return response, a.asStoreError()
	}
	c.traffic.noteRevision(a.reply.Header.Revision, began)
	if !a.reply.Succeeded {
		return response, keyvalue.ErrMismatch
	}
	if op.Verb == keyvalue.Put {
		response.Version = keyvalue.Version(a.reply.Header.Revision)
	}
	return response, nil
}

func change(op *keyvalue.Request) *pb.RequestOp {
	if op.Verb == keyvalue.Delete {
		deletion := &pb.DeleteRangeRequest{Key: op.Key}
		return &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: deletion}}
	}
	put := &pb.PutRequest{Key: op.Key, Value: op.Value}
	return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: put}}
}

// comparison relies on an absent key having the revision zero.
func comparison(key []byte, require keyvalue.Version) []*pb.Compare {
	if require == keyvalue.Unconditional {
		return nil
	}
	revision := &pb.Compare_ModRevision{ModRevision: int64(max(require, 0))}
	compare := &pb.Compare{Key: key, Target: pb.Compare_MOD, TargetUnion: revision}
	if require == keyvalue.MustExist {
		compare.Result = pb.Compare_GREATER
	}
	return []*pb.Compare{compare}
}

// asStoreError returns the answer's error as one of the kinds that a [keyvalue.Store] gives.
func (a *answer[R]) asStoreError() error {
	s := status.Convert(a.err)
	kind := keyvalue.ErrUnavailable
	switch {
	case a.mayBeApplied:
		kind = keyvalue.ErrUnknown
	case isOneOf(a.err, rpctypes.ErrRequestTooLarge), oversize(a.err) > 0:
		kind = keyvalue.ErrTooLarge
	case errors.Is(a.err, errLogin), s.Code() == codes.PermissionDenied, isTokenError(a.err):
		kind = keyvalue.ErrForbidden
	}
	return fmt.Errorf("%w: %s", kind, s.Message())
}
