package etcd_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

const mebibyte = 1 << 20

var wholeRange = &pb.RangeRequest{Key: []byte("k"), RangeEnd: []byte("l")}

func watchOf(key string) *pb.WatchRequest {
	create := &pb.WatchCreateRequest{Key: []byte(key)}
	return &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: create}}
}

func TestEveryKindOfCallGivesItsBytesBack(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	conn := p.dial()
	ctx, hangUp := context.WithCancel(p.ctx)
	defer hangUp()
	watch, err := pb.NewWatchClient(conn).Watch(ctx)
	check(t, err)
	check(t, watch.Send(watchOf("k")))
	_, err = watch.Recv()
	check(t, err)
	check(t, p.put("k", mebibyte))
	event, err := watch.Recv()
	check(t, err)
	found, err := p.bystander.Range(ctx, wholeRange)
	check(t, err)
	if len(event.Events[0].Kv.Value) != mebibyte || len(found.Kvs[0].Value) != mebibyte {
		t.Error("the value has changed")
	}
	renewals := p.open(ctx, conn, pb.Lease_LeaseKeepAlive_FullMethodName)
	check(t, renewals.SendMsg(&pb.LeaseKeepAliveRequest{ID: 1}))
	check(t, renewals.RecvMsg(new(pb.LeaseKeepAliveResponse)))
	streamed := p.open(ctx, conn, pb.KV_RangeStream_FullMethodName)
	check(t, streamed.SendMsg(wholeRange))
	if err := ending(streamed); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
	p.wantPage(cqltest.Sized("POST /v3/kv/range", `{"key":"aw=="}`), http.StatusOK, "AAAA")
	p.await(heldBytes, exactly(2*32<<10)) // the two open streams
	hangUp()
	p.await(heldBytes, exactly(0))
}

func TestRequestsThatDoNotFitAreShedAndSmallOnesGoOn(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	p.member.Slowness.Store(time.Second)
	const puts = 30
	ended := make(chan error, puts)
	ctx, hangUp := context.WithCancel(p.ctx)
	defer hangUp()
	client := pb.NewKVClient(p.dial())
	value := make([]byte, mebibyte)
	for range puts {
		go func() {
			_, err := client.Put(ctx, &pb.PutRequest{Key: []byte("k"), Value: value})
			ended <- err
		}()
	}
	p.await(refusals("memory"), atLeast(1))
	if held := p.Metrics(t)[heldBytes]; held > 8*mebibyte {
		t.Errorf("%v bytes are held", held)
	}
	p.member.Slowness.Store(0)
	p.wantUnharmed()
	served := 0
	for range puts {
		if err := <-ended; err == nil {
			served++
		} else if !errors.Is(err, rpctypes.ErrGRPCRequestTooManyRequests) {
			t.Error(err)
		}
	}
	if served <= 3 {
		t.Errorf("%d were served, so none that had waited", served)
	}
	p.await(heldBytes, exactly(0))
}

func TestRequestIsShedAfterItsWait(t *testing.T) {
	t.Parallel()
	p := openPort(t, append([]string{"--request-timeout=1s"}, smallBudget...)...)
	p.beginMessage(0, 2*mebibyte)
	p.await(heldBytes, exactly(4*mebibyte))
	if err := p.put("k", 5*mebibyte/4); !errors.Is(err, rpctypes.ErrGRPCRequestTooManyRequests) {
		t.Error(err)
	}
}

func TestUnfinishedRequestsGiveWay(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	_, ended := p.beginMessage(0, 2*mebibyte)
	p.await(heldBytes, exactly(4*mebibyte))
	p.wantUnharmed()
	check(t, p.put("k", 5*mebibyte/4))
	wantStatus(t, <-ended, codes.Unavailable, "too slowly")

	slow := cqltest.DialHTTP(t, p.address).Send(cqltest.Head("POST /v3/kv/put", "Content-Length: 2000000") + "{")
	p.await(heldBytes, exactly(3*2000000))
	check(t, p.put("k", mebibyte))
	slow.Want(http.StatusRequestTimeout)
	p.await(evictions, exactly(2))
	p.await(heldBytes, exactly(0))
}

func TestUnreadRepliesAreCountedUntilTheirCallOrConnectionEnds(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	check(t, p.put("k", mebibyte))
	isOneReply := func(held float64) bool { return mebibyte < held && held < mebibyte+1000 }
	conn := p.dial()
	ctx, hangUp := context.WithCancel(p.ctx)
	defer hangUp()
	check(t, p.open(ctx, conn, pb.KV_Range_FullMethodName).SendMsg(wholeRange))
	p.await(heldBytes, isOneReply)
	hangUp()
	p.await(heldBytes, exactly(0))

	check(t, p.open(p.ctx, conn, pb.KV_Range_FullMethodName).SendMsg(wholeRange))
	p.await(heldBytes, isOneReply)
	check(t, conn.Close())
	p.await(heldBytes, exactly(0))
}

func TestReplyBeyondTheBudgetIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	for i := range 3 {
		check(t, p.put(fmt.Sprint("k", i), mebibyte))
	}
	_, err := p.bystander.Range(p.ctx, wholeRange)
	wantStatus(t, err, codes.ResourceExhausted, "a quarter of --memory-budget")
	p.wantUnharmed()
	p.await(heldBytes, exactly(0))
}

// putUntilEviction writes to a key, and then needs more room than a watcher of it that does not read can leave.
func (p *port) putUntilEviction() {
	p.t.Helper()
	cqltest.Eventually(p.t, "the watcher is cut off", func() bool {
		check(p.t, p.put("k", 5*mebibyte/4))
		return p.Metrics(p.t)[evictions] > 0
	})
	p.wantUnharmed()
	p.await(heldBytes, exactly(0))
}

func TestWatcherThatDoesNotReadGivesWay(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	conn := p.dial()
	for range 2 {
		watch := p.open(p.ctx, conn, pb.Watch_Watch_FullMethodName)
		check(t, watch.SendMsg(watchOf("k")))
		check(t, watch.RecvMsg(new(pb.WatchResponse)))
	}
	p.putUntilEviction()
}

func TestJSONWatcherThatDoesNotReadGivesWay(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	watch := `{"create_request":{"key":"` + base64.StdEncoding.EncodeToString([]byte("k")) + `"}}`
	conn := cqltest.DialHTTP(t, p.address).Send(cqltest.Sized("POST /v3/watch", watch))
	_, err := conn.Read(make([]byte, 1))
	check(t, err)
	p.putUntilEviction()
}

func TestWatcherThatDoesNotReadHoldsNobodyUpWithoutABudget(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	var watches [2]pb.Watch_WatchClient
	for i := range watches {
		var err error
		watches[i], err = pb.NewWatchClient(p.dial()).Watch(p.ctx)
		check(t, err)
		check(t, watches[i].Send(watchOf("k")))
		_, err = watches[i].Recv()
		check(t, err)
	}
	for range 20 { // more than the window of the member's whole connection
		check(t, p.put("k", mebibyte))
		_, err := watches[0].Recv()
		check(t, err)
	}
	p.wantUnharmed()
}

func TestStreamsMayTakeHalfOfTheBudget(t *testing.T) {
	t.Parallel()
	p := openPort(t, smallBudget...)
	conn := p.dial()
	for range 128 {
		p.open(p.ctx, conn, pb.Watch_Watch_FullMethodName)
	}
	p.await(heldBytes, exactly(4*mebibyte))
	for _, method := range []string{pb.Watch_Watch_FullMethodName, pb.Lease_LeaseKeepAlive_FullMethodName} {
		if err := ending(p.open(p.ctx, conn, method)); !errors.Is(err, rpctypes.ErrGRPCRequestTooManyRequests) {
			t.Error(err)
		}
	}
	p.wantUnharmed()
	check(t, conn.Close())
	p.await(heldBytes, exactly(0))
}
