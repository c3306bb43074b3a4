package etcd_test

import (
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/net/http2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"

	"github.com/manx-proxy/manx/internal/support/testca"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func (p *port) readThrough(conn *grpc.ClientConn) error {
	_, err := pb.NewKVClient(conn).Range(p.ctx, &pb.RangeRequest{Key: []byte("k")})
	return err
}

func (p *port) wantLogged(text string) {
	p.t.Helper()
	cqltest.Eventually(p.t, "the log says "+text, func() bool { return strings.Contains(p.Log.String(), text) })
}

func TestTLSClientOfAPlainPortIsTold(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	conn := p.dial(grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{})))
	wantStatus(t, p.readThrough(conn), codes.Unavailable, "does not look like a TLS handshake")
	p.wantLogged("this port is plain")
	p.wantUnharmed()
}

func TestPlainClientOfATLSPortIsTold(t *testing.T) {
	t.Parallel()
	authority, err := testca.New(filepath.Join(t.TempDir(), "ca.pem"))
	check(t, err)
	file := filepath.Join(t.TempDir(), "sidecar.pem")
	check(t, authority.Issue(file, "127.0.0.1"))
	p := openPort(t, "--proxy-cert-file="+file, "--proxy-key-file="+file)
	secure := credentials.NewTLS(authority.Client("127.0.0.1"))
	p.bystander = pb.NewKVClient(p.dial(grpc.WithTransportCredentials(secure)))

	wantStatus(t, p.readThrough(p.dial()), codes.Unavailable, "server preface")
	p.wantPage(cqltest.Head("GET /version"), http.StatusBadRequest, "requires TLS")
	p.wantLogged("does not speak TLS")
	p.wantUnharmed()
}

func TestClientBeyondTheLimitIsToldWhy(t *testing.T) {
	t.Parallel()
	const limit = 12
	p := openPort(t, "--max-connections=12")
	p.wantUnharmed()
	var last *grpc.ClientConn
	for range limit - 1 {
		last = p.dial()
		check(t, p.readThrough(last))
	}
	beyond := p.dial()
	wantStatus(t, p.readThrough(beyond), codes.Unavailable, "--max-connections")
	p.wantPage(cqltest.Head("GET /version"), http.StatusServiceUnavailable, "--max-connections")
	p.wantUnharmed()
	p.await("manx_etcd_connections", exactly(limit))
	p.await(refusals("connections"), atLeast(2))

	check(t, last.Close())
	cqltest.Eventually(t, "the refused client gets in", func() bool { return p.readThrough(beyond) == nil })
}

func TestSilentConnectionsCannotKeepClientsOut(t *testing.T) {
	t.Parallel()
	p := openPort(t, "--max-connections=40")
	oldest := cqltest.DialHTTP(t, p.address)
	for i := range 50 {
		cqltest.DialHTTP(t, p.address)
		p.await("manx_etcd_connections", exactly(float64(min(i+2, 10))))
	}
	p.await(refusals("handshakes"), exactly(41))
	if _, err := oldest.Read(make([]byte, 1)); err != io.EOF { //nolint:errorlint // A reader gives it bare.
		t.Errorf("the oldest connection gets %v", err)
	}
	p.wantUnharmed()
}

func TestOneConnectionCannotOpenCallsWithoutBound(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	conn := p.dial()
	ctx, hangUp := context.WithCancel(p.ctx)
	defer hangUp()
	const beyond = 10
	ended := make(chan error, 4096+beyond)
	for range cap(ended) {
		stream := p.open(ctx, conn, pb.KV_Range_FullMethodName)
		go func() { ended <- ending(stream) }()
	}
	for range beyond {
		wantStatus(t, <-ended, codes.ResourceExhausted, "4096 calls open")
	}
	p.wantUnharmed()
	p.await(refusals("calls"), exactly(beyond))
	hangUp()
	cqltest.Eventually(t, "the connection is served again", func() bool { return p.readThrough(conn) == nil })
}

// gRPC hangs up at the third ping that comes too soon.
func TestPingsEveryFiveSecondsAreAllowed(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	conn := cqltest.DialHTTP(t, p.address).Send(http2.ClientPreface)
	check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	framer := http2.NewFramer(conn, conn)
	check(t, framer.WriteSettings())
	ping := func() (isAnswered bool) {
		_ = framer.WritePing(false, [8]byte{})
		for {
			frame, err := framer.ReadFrame()
			if err != nil || frame.Header().Type == http2.FrameGoAway {
				return false
			}
			if frame.Header().Type == http2.FramePing {
				return true
			}
		}
	}
	// Two come too soon before the pause. The third is the last of these, and is still answered.
	for i, pause := range []time.Duration{0, 0, 0, 5 * time.Second, 0} {
		<-time.After(pause)
		if !ping() {
			t.Fatalf("the port has hung up before ping %d", i)
		}
	}
	if ping() {
		t.Error("the port allows a flood of pings")
	}
	p.wantUnharmed()
}

func TestMetricsAndStatusPageShowThePort(t *testing.T) {
	t.Parallel()
	p := openPort(t)
	conn := p.dial()
	p.open(p.ctx, conn, pb.Watch_Watch_FullMethodName)
	p.open(p.ctx, conn, pb.Lease_LeaseKeepAlive_FullMethodName)
	_, err := pb.NewMaintenanceClient(conn).Defragment(p.ctx, &pb.DefragmentRequest{})
	wantStatus(t, err, codes.FailedPrecondition, "one particular member")
	p.await("manx_etcd_connections", exactly(1))
	p.await("manx_etcd_streams", exactly(2))
	p.await(refusals("one-member"), exactly(1))
	if page := p.Get(t, "/"); !strings.Contains(page, "<b>1</b> etcd clients, with 2 streams") {
		t.Errorf("the status page lacks the port:\n%s", page)
	}
	check(t, conn.Close())
	p.await("manx_etcd_connections", exactly(0))
	p.await("manx_etcd_streams", exactly(0))
}
