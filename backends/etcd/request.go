package etcd

import (
	"context"
	"errors"
	"fmt"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/selector"
)

// request is a key-value request on its way through the dispatcher.
type request struct {
	proxy.Call
	keyvalue.Request
	cluster  *Cluster
	view     *view
	deadline time.Time
	// toLeader is set for all but the reads that any member may serve.
	toLeader bool
	// minRevision is what a member must have to serve a bounded read.
	minRevision int64
	done        chan answer
}

type answer struct {
	keyvalue.Response
	err error
}

// Do implements [keyvalue.Store]. The cluster must be connected.
func (c *Cluster) Do(op keyvalue.Request) (keyvalue.Response, error) {
	c.count(op)
	return c.do(op)
}

func (c *Cluster) do(op keyvalue.Request) (keyvalue.Response, error) {
	r := &request{Request: op, cluster: c, view: c.view.Load(), done: make(chan answer, 1)}
	r.Group = r.view.group
	r.Size = len(op.Key) + len(op.Value) + 1024
	r.Timeout = c.config.RequestTimeout
	r.deadline = time.Now().Add(r.Timeout)
	r.Repeatable = op.Verb == keyvalue.Get
	var fresh bool
	r.minRevision, fresh = c.freshRevision(op)
	switch {
	case !r.Repeatable:
		r.Class = selector.Write
		r.toLeader = true
	case fresh:
		r.Class = selector.WeakRead
		r.Hedgeable = true
	default:
		r.Class = selector.StrongRead
		r.toLeader = true
	}
	proxy.SubmitTyped(c.config.Dispatcher, &r.Call, r, nil)
	a := <-r.done
	if errors.Is(a.err, errStale) {
		op.Consistency = keyvalue.Strong
		return c.do(op)
	}
	return a.Response, a.err
}

// Reach implements [proxy.TypedRequest].
func (r *request) Reach(replica *proxy.Replica) proxy.Reach {
	if r.toLeader {
		return r.cluster.reachLeader(r.view.byReplica[replica], !r.Repeatable)
	}
	return r.view.byReplica[replica].reach()
}

// Abandoned implements [proxy.TypedRequest]. HTTP does not tell of a client that has gone.
func (r *request) Abandoned() bool { return r.cluster.ctx.Err() != nil }

// Release implements [proxy.TypedRequest].
func (r *request) Release() {}

// Reply implements [proxy.TypedRequest].
func (r *request) Reply(reply *answer, _ *proxy.Replica, _ *proxy.Batch) { r.done <- *reply }

// Fail implements [proxy.TypedRequest].
func (r *request) Fail(failure proxy.Failure, _ *proxy.Batch) {
	kind := keyvalue.ErrUnavailable
	cause := "no member can be reached, or none leads"
	switch {
	case failure == proxy.Overloaded:
		cause = "etcd cannot keep up"
	case failure == proxy.Unanswered && r.Repeatable:
		cause = "no member answered"
	case failure == proxy.Unanswered:
		kind = keyvalue.ErrUnknown
		cause = "the leader did not answer"
	}
	r.done <- answer{err: fmt.Errorf("%w: %s", kind, cause)}
}

// Send implements [proxy.TypedRequest].
func (r *request) Send(a proxy.TypedAttempt[answer], _ *proxy.Batch) {
	go func() {
		m := r.view.byReplica[a.Replica()]
		var trailer metadata.MD
		response, err := r.call(m, grpc.Trailer(&trailer))
		response.Replica = m.name
		outcome, err := r.judge(err)
		result := proxy.TypedResult[answer]{Outcome: outcome, Feedback: feedbackOf(trailer)}
		if outcome != proxy.Unsent && outcome != proxy.Lost {
			result.Reply = &answer{response, err}
		}
		a.End(result, nil)
	}()
}

func (r *request) call(m *member, option grpc.CallOption) (keyvalue.Response, error) {
	ctx, cancel := context.WithDeadline(m.ctx, r.deadline)
	defer cancel()
	if r.toLeader { // a member without one then refuses at once, before it proposes anything
		ctx = metadata.AppendToOutgoingContext(ctx, rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
	}
	run := r.write
	if r.Verb == keyvalue.Get {
		run = r.read
		if r.toLeader { // a leader that is frozen would keep the read long after the election
			defer context.AfterFunc(r.cluster.leader.Load().reign, cancel)()
		}
	}
	sentAt := time.Now()
	response, header, err := run(ctx, pb.NewKVClient(m.conn), option)
	if header == nil {
		return response, err
	}
	if header.RaftTerm > r.cluster.leader.Load().term {
		r.cluster.pollAll()
	}
	if r.toLeader {
		r.cluster.noteRevision(header.Revision, sentAt)
	} else if header.Revision < r.minRevision {
		return keyvalue.Response{}, errStale
	}
	return response, err
}

func (r *request) read(ctx context.Context, kv pb.KVClient, option grpc.CallOption) (keyvalue.Response, *pb.ResponseHeader, error) {
	got, err := kv.Range(ctx, &pb.RangeRequest{Key: r.Key, Serializable: !r.toLeader}, option)
	switch {
	case err != nil:
		return keyvalue.Response{}, nil, err
	case len(got.Kvs) == 0:
		return keyvalue.Response{}, got.Header, keyvalue.ErrNotFound
	case r.Require > 0 && int64(r.Require) != got.Kvs[0].ModRevision:
		return keyvalue.Response{}, got.Header, keyvalue.ErrMismatch
	default:
		return keyvalue.Response{Value: got.Kvs[0].Value, Version: keyvalue.Version(got.Kvs[0].ModRevision)}, got.Header, nil
	}
}

func (r *request) write(ctx context.Context, kv pb.KVClient, option grpc.CallOption) (keyvalue.Response, *pb.ResponseHeader, error) {
	change := &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: r.Key, Value: r.Value}}}
	if r.Verb == keyvalue.Delete {
		change.Request = &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: r.Key}}
	}
	done, err := kv.Txn(ctx, &pb.TxnRequest{Compare: comparison(r.Key, r.Require), Success: []*pb.RequestOp{change}}, option)
	switch {
	case err != nil:
		return keyvalue.Response{}, nil, err
	case !done.Succeeded:
		return keyvalue.Response{}, done.Header, keyvalue.ErrMismatch
	case r.Verb == keyvalue.Delete:
		return keyvalue.Response{}, done.Header, nil
	default:
		return keyvalue.Response{Version: keyvalue.Version(done.Header.Revision)}, done.Header, nil
	}
}

// comparison relies on an absent key having the revision zero.
func comparison(key []byte, require keyvalue.Version) []*pb.Compare {
	if require == keyvalue.Unconditional {
		return nil
	}
	compare := &pb.Compare{Key: key, Target: pb.Compare_MOD, TargetUnion: &pb.Compare_ModRevision{ModRevision: int64(max(require, 0))}}
	if require == keyvalue.MustExist {
		compare.Result = pb.Compare_GREATER
	}
	return []*pb.Compare{compare}
}
