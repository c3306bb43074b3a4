package cql

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
)

// What one client can make the sidecar hold.
const (
	// A client is not read while this many bytes of replies wait for it,
	pauseAtBacklog = 1 << 20
	// or while its unanswered requests weigh this much.
	pauseAtInFlight = 32 << 20
	// It is dropped when this many bytes wait, or when it has read nothing for this long.
	dropAtBacklog  = 256 << 20
	dropAfterStall = 30 * time.Second

	handshakeTimeout = 30 * time.Second
)

// client is one connection from a driver.
type client struct {
	server *Server
	wire   *wire.Conn
	// advertised is the address under which this client sees the cluster's only node.
	advertised netip.AddrPort
	gone       atomic.Bool
	// inFlight is the weight of its unanswered requests. relieved is signalled when that falls below the limit.
	inFlight atomic.Int64
	relieved chan struct{}

	// These belong to the reading goroutine. The session is nil before STARTUP.
	version frame.Version
	session *cassandra.Session
}

func (s *Server) newClient(conn net.Conn) *client {
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	address := s.config.RPCAddress
	if !address.IsValid() {
		address = local.Addr()
	}
	return &client{
		server:     s,
		wire:       wire.NewConn(conn, wire.Limits{Body: s.config.MaxFrameSize, Backlog: dropAtBacklog, Stall: dropAfterStall}),
		advertised: netip.AddrPortFrom(address.Unmap().WithZone(""), local.Port()),
		relieved:   make(chan struct{}, 1),
		version:    frame.V4,
	}
}

func (c *client) serve(ctx context.Context) {
	defer context.AfterFunc(ctx, c.wire.Close)()
	defer c.leave()
	c.wire.SetReadDeadline(time.Now().Add(handshakeTimeout))
	for c.awaitRoom(ctx) {
		f, err := c.wire.Next()
		var fatal *protocolError
		if err == nil {
			fatal = c.handle(ctx, f)
		} else if fatal, err = c.handleUnreadable(err); err != nil {
			return
		}
		if fatal != nil {
			c.server.config.Log.Debug("closing a CQL connection", "cause", fatal.message)
			c.refuse(fatal.stream, &frame.Error{Code: frame.ProtocolError, Message: fatal.message})
			c.wire.Hangup()
			return
		}
	}
}

func (c *client) leave() {
	c.gone.Store(true)
	c.wire.Batch().Flush()
	c.wire.Close()
	c.server.unsubscribe(c)
	if c.session != nil {
		c.session.Release()
	}
}

// awaitRoom pauses a client that is too far ahead of its replies. It reports false at shutdown.
func (c *client) awaitRoom(ctx context.Context) bool {
	if c.wire.Backlog() > pauseAtBacklog {
		c.wire.Batch().Flush()
		c.wire.AwaitDrain()
	}
	for c.inFlight.Load() > pauseAtInFlight {
		c.wire.Batch().Flush()
		select {
		case <-c.relieved:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// answered takes a request's weight off the client.
func (c *client) answered(weight int64) {
	if left := c.inFlight.Sub(weight); left <= pauseAtInFlight && left+weight > pauseAtInFlight {
		select {
		case c.relieved <- struct{}{}:
		default:
		}
	}
}

// handleUnreadable answers bytes that made no frame. Other errors, it returns.
func (c *client) handleUnreadable(err error) (*protocolError, error) {
	if e, ok := errors.AsType[*frame.VersionError](err); ok {
		return unsupportedVersion(e), nil
	}
	e, ok := errors.AsType[*frame.SizeError](err)
	switch {
	case !ok:
		return nil, err
	case e.Size < 0 || c.session == nil:
		return &protocolError{e.Stream, "manx: " + e.Error()}, nil
	}
	c.refuse(e.Stream, frame.Errorf(frame.Invalid,
		"manx: the request is too big: %d bytes, and the limit is %d; send less, or raise --max-frame-size", e.Size, e.Limit))
	return nil, nil
}

func (c *client) handle(ctx context.Context, f frame.Frame) *protocolError {
	switch op := f.Op(); {
	case f.IsResponse():
		return &protocolError{f.Stream(), "manx: a client must send requests, not responses"}
	case f.Has(frame.Compressed):
		return &protocolError{f.Stream(), "manx: a frame is compressed, but STARTUP chose no compression"}
	case op == frame.OpOptions:
		c.send(f.Stream(), supported(c.version))
	case c.session == nil:
		return c.handshake(f)
	case op == frame.OpQuery, op == frame.OpPrepare, op == frame.OpExecute, op == frame.OpBatch:
		c.forward(ctx, f)
	case op == frame.OpRegister:
		c.register(f)
	default:
		c.refuse(f.Stream(), frame.Errorf(frame.Invalid, "manx: opcode 0x%02x is no request that can be made now", op))
	}
	return nil
}

// send answers from the reading goroutine.
func (c *client) send(stream int16, reply frame.Frame) { c.wire.Send(reply, stream, c.wire.Batch()) }

func (c *client) refuse(stream int16, err *frame.Error) { c.send(stream, err.Frame(c.version)) }
