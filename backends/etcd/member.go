package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.uber.org/atomic"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	"github.com/manx-proxy/manx/proxy"
)

// errLogin marks a request that never left, because the login failed.
var errLogin = errors.New("cannot log in")

// member is one voting member, and the connection to it.
type member struct {
	id        uint64
	name, url string
	replica   *proxy.Replica
	conn      *grpc.ClientConn
	ctx       context.Context
	close     func()
	// pollNow wakes the goroutine that polls its status.
	pollNow chan struct{}
	// isStranger is set while another member, or cluster, answers at its address.
	isStranger atomic.Bool

	login     func() (username, password string)
	token     atomic.Pointer[string]
	loggingIn chan struct{}

	mu sync.Mutex
	// trips are the times of the last few polls. They are forgotten when one fails.
	trips []time.Duration
}

// liveTLS takes its settings anew for each connection, so that rotated certificates are used.
type liveTLS struct {
	credentials.TransportCredentials
	config func() *tls.Config
}

func (t liveTLS) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(t.config()).ClientHandshake(ctx, authority, conn)
}

func (t liveTLS) Clone() credentials.TransportCredentials { return t }

func (c *Cluster) dial(id uint64, name, address string) (*member, error) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Port() == "" {
		return nil, fmt.Errorf("%q is no URL with a port", address)
	}
	m := &member{
		id: id, name: name, url: address, replica: proxy.NewReplica(name), login: c.config.Login,
		pollNow: make(chan struct{}, 1), loggingIn: make(chan struct{}, 1),
	}
	transport := insecure.NewCredentials()
	if parsed.Scheme == "https" {
		transport = liveTLS{credentials.NewTLS(nil), func() *tls.Config { return c.config.TLS(parsed.Hostname()) }}
	}
	retry := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: 2 * time.Second}
	m.conn, err = grpc.NewClient("passthrough:///"+parsed.Host,
		grpc.WithTransportCredentials(transport),
		grpc.WithContextDialer(c.dialSocket),
		grpc.WithDisableRetry(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: c.config.ConnectTimeout}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: c.config.ConnectTimeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(64<<20)),
		grpc.WithUnaryInterceptor(m.withLogin))
	if err != nil {
		return nil, err
	}
	var cancel func()
	m.ctx, cancel = context.WithCancel(c.ctx)
	m.close = func() {
		cancel()
		_ = m.conn.Close()
	}
	return m, nil
}

func (c *Cluster) dialSocket(ctx context.Context, address string) (net.Conn, error) {
	if c.config.Dial != nil {
		return c.config.Dial(ctx, address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// withLogin adds the token to a call, and renews it once if etcd finds it too old. Such a call was not applied.
func (m *member) withLogin(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn,
	invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	if _, isLogin := request.(*pb.AuthenticateRequest); isLogin || m.login == nil {
		return invoke(ctx, method, request, reply, conn, options...)
	}
	var expired *string
	for {
		token, err := m.currentToken(ctx, expired)
		if err != nil {
			return fmt.Errorf("%w: %w", errLogin, rpctypes.Error(err))
		}
		authorized := ctx
		if *token != "" {
			authorized = metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, *token)
		}
		err = invoke(authorized, method, request, reply, conn, options...)
		if expired != nil || !isOneOf(err, rpctypes.ErrInvalidAuthToken, rpctypes.ErrAuthOldRevision, rpctypes.ErrUserEmpty) {
			return err
		}
		expired = token
	}
}

func (m *member) currentToken(ctx context.Context, expired *string) (*string, error) {
	if token := m.token.Load(); token != nil && token != expired {
		return token, nil
	}
	select {
	case m.loggingIn <- struct{}{}:
		defer func() { <-m.loggingIn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if token := m.token.Load(); token != nil && token != expired {
		return token, nil // another call has just logged in
	}
	name, password := m.login()
	granted, err := pb.NewAuthClient(m.conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: name, Password: password})
	if err != nil && !isOneOf(err, rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	token := new(granted.GetToken())
	m.token.Store(token)
	return token, nil
}

func isOneOf(err error, known ...error) bool {
	return err != nil && slices.ContainsFunc(known, func(k error) bool { return errors.Is(rpctypes.Error(err), k) })
}

func (m *member) reach() proxy.Reach {
	switch state := m.conn.GetState(); {
	case m.isStranger.Load(), state == connectivity.TransientFailure, state == connectivity.Shutdown:
		return proxy.Down
	case state == connectivity.Ready:
		return proxy.Ready
	default:
		m.wake() // a poll connects
		return proxy.Soon
	}
}

func (m *member) wake() {
	select {
	case m.pollNow <- struct{}{}:
	default:
	}
}

func (m *member) recordPoll(took time.Duration, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.trips = append(m.trips[max(0, len(m.trips)-4):], took)
	if err != nil {
		m.trips = nil
	}
}

// roundTrip is the quickest of the last few polls, or zero if the member does not answer.
func (m *member) roundTrip() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.trips) == 0 {
		return 0
	}
	return slices.Min(m.trips)
}
