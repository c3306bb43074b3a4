package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/manx-proxy/manx/internal/support/pause"
)

const (
	handshakeTimeout = 30 * time.Second
	// http2Greeting starts every HTTP/2 connection, and is no method of HTTP/1.
	http2Greeting = "PRI "
	// tlsHandshake is the first byte that a client of TLS sends.
	tlsHandshake = 0x16
)

// accept hands each connection to the server of its protocol, until the context ends.
func (s *Server) accept(ctx context.Context, listener net.Listener, grpcConns, httpConns *queue) {
	var greetings sync.WaitGroup
	defer greetings.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.config.Log.Error("cannot accept etcd connections; raise the limit on open files", "cause", err)
			pause.For(ctx, 50*time.Millisecond)
			continue
		}
		if s.connections.Load() >= int64(s.config.MaxConnections) {
			s.refusals[tooManyConnections].Inc()
			s.config.Log.Warn("refusing etcd clients: too many are connected; close some, or raise --max-connections")
			_ = socket.Close()
			continue
		}
		s.connections.Inc()
		c := &conn{Conn: socket, onClose: sync.OnceFunc(func() { s.connections.Dec() })}
		greetings.Go(func() {
			keepOpen := context.AfterFunc(ctx, func() { _ = socket.Close() })
			err := s.greet(ctx, c)
			switch {
			case !keepOpen() || err != nil:
				_ = c.Close()
			case string(c.unread) == http2Greeting:
				grpcConns.put(c)
			default:
				httpConns.put(c)
			}
		})
	}
}

// greet takes a connection through TLS, and reads enough of it to tell its protocol.
func (s *Server) greet(ctx context.Context, c *conn) error {
	_ = c.SetDeadline(time.Now().Add(handshakeTimeout))
	if s.config.TLS != nil {
		secured := tls.Server(c.Conn, offeringBoth(s.config.TLS))
		if err := secured.HandshakeContext(ctx); err != nil {
			if !errors.Is(err, io.EOF) && ctx.Err() == nil {
				s.config.Log.Warn("an etcd client's TLS handshake failed; this port requires TLS", "cause", err)
			}
			return err
		}
		c.Conn = secured
	}
	first := make([]byte, len(http2Greeting))
	if _, err := io.ReadFull(c.Conn, first); err != nil {
		return err
	}
	if first[0] == tlsHandshake {
		s.config.Log.Warn("an etcd client speaks TLS, but this port is plain; set --proxy-cert-file, or use http://")
		return errors.ErrUnsupported
	}
	c.unread = first
	return c.SetDeadline(time.Time{})
}

// protocols has HTTP/1.1 first, so that a client which offers both takes it. gRPC's clients offer only the second.
var protocols = []string{"http/1.1", "h2"}

// offeringBoth returns the settings with those protocols, also where they are made anew for each client.
func offeringBoth(config *tls.Config) *tls.Config {
	config = config.Clone()
	config.NextProtos = slices.Clone(protocols)
	if forClient := config.GetConfigForClient; forClient != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			current, err := forClient(hello)
			if current == nil {
				return nil, err
			}
			return offeringBoth(current), err
		}
	}
	return config
}

// conn is a client's connection, which gives its first bytes again.
type conn struct {
	net.Conn
	unread  []byte
	onClose func()
}

func (c *conn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *conn) Close() error {
	c.onClose()
	return c.Conn.Close()
}

// queue is a listener whose connections are handed to it.
type queue struct {
	address net.Addr
	conns   chan net.Conn
	closed  chan struct{}
	once    sync.Once
}

func newQueue(address net.Addr) *queue {
	return &queue{address: address, conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (q *queue) put(c net.Conn) {
	select {
	case q.conns <- c:
	case <-q.closed:
		_ = c.Close()
	}
}

func (q *queue) Accept() (net.Conn, error) {
	select {
	case c := <-q.conns:
		return c, nil
	case <-q.closed:
		return nil, net.ErrClosed
	}
}

func (q *queue) Close() error {
	q.once.Do(func() { close(q.closed) })
	return nil
}

func (q *queue) Addr() net.Addr { return q.address }
