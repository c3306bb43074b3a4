package etcd

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/manx-proxy/manx/internal/support/rawconn"
)

const (
	maxReplyBytes = 64 << 20
	// The windows are fixed, since gRPC would otherwise follow most replies with a ping to measure the path.
	// A stream's is what a client that does not read can make the sidecar hold; a larger message widens it.
	streamWindow     = 256 << 10
	connectionWindow = 16 << 20
	// pingEvery is the least that gRPC's client allows, and more than the 5 s that etcd demands.
	pingEvery = 10 * time.Second
)

var redialing = backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second}

// dial returns a connection that opens when it is first used. It calls onSocket for each socket that it gets.
func (c *Cluster) dial(address string, onSocket func(), more ...grpc.DialOption) (*grpc.ClientConn, error) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Port() == "" {
		return nil, fmt.Errorf("%q is no URL with a port", address)
	}
	transport := insecure.NewCredentials()
	if parsed.Scheme == "https" {
		transport = liveTLS{credentials.NewTLS(nil), func() *tls.Config { return c.tlsFor(parsed.Hostname()) }}
	}
	dialer := func(ctx context.Context, address string) (net.Conn, error) {
		socket, err := c.dialSocket(ctx, address)
		if err != nil {
			return nil, err
		}
		onSocket()
		return rawconn.Wrap(socket), nil
	}
	return grpc.NewClient("passthrough:///"+parsed.Host, append(more,
		grpc.WithTransportCredentials(transport),
		grpc.WithContextDialer(dialer),
		grpc.WithDisableRetry(),
		grpc.WithStaticStreamWindowSize(streamWindow),
		grpc.WithStaticConnWindowSize(connectionWindow),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: redialing, MinConnectTimeout: c.config.ConnectTimeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)))...)
}

// withPings gives up a socket on which the member has long been silent.
func (c *Cluster) withPings() grpc.DialOption {
	return grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingEvery, Timeout: c.config.ConnectTimeout})
}

func (c *Cluster) tlsFor(host string) *tls.Config {
	if c.config.TLS == nil {
		return &tls.Config{ServerName: host}
	}
	return c.config.TLS(host)
}

func (c *Cluster) dialSocket(ctx context.Context, address string) (net.Conn, error) {
	if c.config.Dial != nil {
		return c.config.Dial(ctx, address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// liveTLS takes its settings anew for each connection, so that rotated certificates are used.
type liveTLS struct {
	credentials.TransportCredentials
	config func() *tls.Config
}

func (t liveTLS) ClientHandshake(
	ctx context.Context, authority string, conn net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(t.config()).ClientHandshake(ctx, authority, conn)
}

func (t liveTLS) Clone() credentials.TransportCredentials { return t }
