// Package cql is the CQL front. It looks like a one-node cluster to any driver, and hands each
// request to the dispatcher as the bytes that came in.
package cql

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/proxy"
)

// Config sets up a server.
type Config struct {
	// Cluster must be connected before Serve.
	Cluster    *cassandra.Cluster
	Dispatcher *proxy.Dispatcher
	// Leaders, if set, counts operations for the optimizer and routes by its advice. With StrongToLeader,
	// plain strong reads and writes follow that into another data center too.
	Leaders        *cassandra.Leaders
	StrongToLeader bool
	// TLS, if set, secures the listener.
	TLS *tls.Config
	// LendLogin gives every client the sidecar's own login, in place of asking for the client's.
	LendLogin bool
	// RPCAddress is the address that drivers are told. By default it is the one they connected to.
	RPCAddress netip.Addr
	// MaxFrameSize is the largest request body, in bytes.
	MaxFrameSize   int
	RequestTimeout time.Duration
	// NoFeedback keeps the sidecar from asking nodes for feedback.
	NoFeedback bool
	Log        *slog.Logger
}

// Server serves CQL clients.
type Server struct {
	config     Config
	statements *statementCache
	reprepares reprepares
	warnings   rate.Sometimes

	mu sync.Mutex
	// subscribers are the clients that registered for schema events.
	subscribers map[*client]bool
}

// NewServer returns a server for a cluster, whose schema events it takes over.
func NewServer(config Config) *Server {
	s := &Server{config: config, statements: newStatementCache(statementCacheBytes), subscribers: map[*client]bool{}}
	s.warnings = rate.Sometimes{First: 5, Interval: 10 * time.Second}
	config.Cluster.OnSchemaEvent(s.publish)
	return s
}

// Serve serves clients until the context ends. It then closes the listener, and each client once its
// requests are answered.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	var clients sync.WaitGroup
	defer clients.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for failing := false; ; {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			clients.Go(func() { s.newClient(conn).serve(ctx) })
		case errors.Is(err, net.ErrClosed):
			return
		default:
			if !failing {
				s.config.Log.Error("cannot accept CQL connections; raise the limit on open files", "cause", err)
			}
			time.Sleep(50 * time.Millisecond)
		}
		failing = err != nil
	}
}

// warn logs a client's fault, but not each time: drivers retry without end.
func (s *Server) warn(message string, args ...any) {
	s.warnings.Do(func() { s.config.Log.Warn(message, args...) })
}

func (s *Server) subscribe(c *client) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.subscribers[c] = true
}

func (s *Server) unsubscribe(c *client) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.subscribers, c)
}

// publish passes on a schema event. Topology and status events would name real nodes, and never come here.
func (s *Server) publish(change frame.SchemaChanged) {
	s.statements.reviseFor(change)
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.subscribers {
		c.wire.Send(change.Frame(c.framing.Version), frame.EventStream, nil)
	}
}
