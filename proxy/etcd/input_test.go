package etcd_test

import (
	"math"
	"net/http"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/manx-proxy/manx/internal/etcdwire"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// roomyBudget lets through a request that is too large for etcd.
var roomyBudget = []string{"--memory-budget=16MiB", "--max-frame-size=4MiB", "--kv-max-value-size=64KiB"}

// withKeyOf returns a message whose first field has so many bytes.
func withKeyOf(size int) etcdwire.Message {
	return protowire.AppendBytes(protowire.AppendTag(nil, 1, protowire.BytesType), make([]byte, size))
}

func TestBadMessagesGetTheirCauseAndHarmNobody(t *testing.T) {
	t.Parallel()
	p := openPort(t, roomyBudget...)
	conn := p.dial()
	send := func(method string, message etcdwire.Message) error {
		stream := p.open(p.ctx, conn, method)
		_ = stream.SendMsg(&message) // the call's end tells why, if that fails
		return ending(stream)
	}
	for _, method := range []string{
		pb.KV_Range_FullMethodName, pb.KV_Put_FullMethodName, pb.KV_Txn_FullMethodName,
		pb.KV_RangeStream_FullMethodName, pb.Watch_Watch_FullMethodName, pb.Lease_LeaseKeepAlive_FullMethodName,
	} {
		t.Log(method)
		wantStatus(t, send(method, etcdwire.Message{0x0a, 0x7f, 1}), codes.Internal, "unmarshal")
		wantStatus(t, send(method, withKeyOf(4<<20)), codes.ResourceExhausted, "--max-frame-size allows 4194304")
		wantStatus(t, send(method, withKeyOf(3<<20)), codes.ResourceExhausted, "larger than max")
	}
	wantStatus(t, send("/etcdserverpb.KV/Guess", nil), codes.Unimplemented, "unknown method")
	wantStatus(t, send("/other.Service/Range", nil), codes.Unimplemented, "unknown method")

	empty := p.open(p.ctx, conn, pb.KV_Put_FullMethodName)
	check(t, empty.CloseSend())
	wantStatus(t, ending(empty), codes.InvalidArgument, "no request")

	_, ended := p.beginMessage(0, math.MaxUint32)
	wantStatus(t, <-ended, codes.ResourceExhausted, "4294967295 bytes")
	_, ended = p.beginMessage(1, 10)
	wantStatus(t, <-ended, codes.Unimplemented, "compressed")
	body, ended := p.beginMessage(0, 10)
	check(t, body.Close())
	wantStatus(t, <-ended, codes.InvalidArgument, "middle of a message")

	p.wantUnharmed()
	p.await(refusals("too-big"), exactly(7))
	p.await(heldBytes, exactly(0))
}

func TestBadMetadataHarmsNobody(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	p.wantUnharmed()
	read := &pb.RangeRequest{Key: []byte("k")}
	_, err := p.bystander.Range(metadata.AppendToOutgoingContext(p.ctx, "token", strings.Repeat("x", 70<<10)), read)
	wantStatus(t, err, codes.Internal, "header list size")

	const line = "POST /v3/kv/range"
	const body = `{"key":"aw=="}`
	p.wantPage(cqltest.Sized(line, body, "Authorization: \xff\xfe"), http.StatusInternalServerError, "non-printable")
	p.wantPage(cqltest.Sized(line, body, "Grpc-Timeout: soon"), http.StatusBadRequest, "grpc-timeout")
	p.wantPage(cqltest.Sized(line, body, "Origin: http://example.com"), http.StatusForbidden, "web pages")

	conn := cqltest.DialHTTP(t, p.address)
	conn.Send(cqltest.Sized(line, body, "Grpc-Timeout: soon")).Want(http.StatusBadRequest)
	conn.Send(cqltest.Sized(line, body)).Want(http.StatusOK)
	if strings.Contains(p.Log.String(), "panic") {
		t.Error("a body that was not read has broken its connection")
	}
	p.wantUnharmed()
}

func TestBadJSONGetsItsCauseAndHarmsNobody(t *testing.T) {
	t.Parallel()
	p := openPort(t, "--memory-budget=1MiB", "--max-frame-size=4KiB", "--kv-max-value-size=4KiB")
	withKey := func(size int) string { return `{"key":"` + strings.Repeat("A", size) + `"}` }
	for _, line := range []string{"POST /v3/kv/put", "POST /v3/watch", "POST /v3/lease/keepalive"} {
		t.Log(line)
		p.wantPage(cqltest.Sized(line, `{"key":}`), http.StatusBadRequest, "invalid character")
		p.wantPage(cqltest.Sized(line, `{"key":`), http.StatusBadRequest, "unexpected EOF")
		p.wantPage(cqltest.Head(line, "Content-Length: 9000"), http.StatusRequestEntityTooLarge, "--max-frame-size")
		p.wantPage(cqltest.Sized(line, withKey(100<<10)), http.StatusRequestEntityTooLarge, "--max-frame-size")
		p.wantPage(cqltest.Chunked(line, withKey(9000)), http.StatusTooManyRequests, "--max-frame-size")
	}
	p.wantPage(cqltest.Sized("POST /v3/kv/put", withKey(6000)), http.StatusTooManyRequests, "allows 4096")
	p.wantPage(cqltest.Sized("POST /v3/kv/put", `{"key":"not base64!"}`), http.StatusBadRequest, "invalid value")
	p.wantPage(cqltest.Sized("POST /v3/kv/guess", "{}"), http.StatusNotFound, "Not Found")
	p.wantPage(cqltest.Chunked("POST /v3/kv/put", withKey(4000)), http.StatusOK, "revision")
	p.wantUnharmed()
	p.await(heldBytes, exactly(0))
}

func TestOtherProtocolsAreToldWhatThePortSpeaks(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	const cqlOptions = "\x04\x00\x00\x00\x05\x00\x00\x00\x00"
	p.wantPage(cqlOptions, http.StatusBadRequest, "etcd's gRPC and HTTP")
	p.wantPage("HELLO\r\n\r\n", http.StatusBadRequest, "Bad Request")
	p.wantUnharmed()
	p.await(refusals("protocol"), exactly(1))
	p.await("manx_etcd_connections", exactly(1))
}
