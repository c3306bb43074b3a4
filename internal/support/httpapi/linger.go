package httpapi

import (
	"context"
	"io"
	"net"
	"sync"
	"time"
)

const (
	// A closed connection is read until its client has been quiet for lingerQuiet, or for lingerTime in all.
	lingerQuiet = 5 * time.Second
	lingerTime  = 30 * time.Second
	// maxLingering bounds the sockets that are kept open so.
	maxLingering = 1024
)

// lingeringListener gives connections that read off their input before they close. Closing with unread input
// sends a reset, and a client that is still sending its body would get that in place of the response.
type lingeringListener struct {
	net.Listener
	// open ends with the listener, and so does all lingering.
	open   context.Context
	closed context.CancelFunc
	slots  chan struct{}
}

func newLingeringListener(listener net.Listener) *lingeringListener {
	l := &lingeringListener{Listener: listener, slots: make(chan struct{}, maxLingering)}
	l.open, l.closed = context.WithCancel(context.Background())
	return l
}

func (l *lingeringListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		return &lingeringConn{TCPConn: tcp, listener: l}, nil
	}
	return conn, err
}

func (l *lingeringListener) Close() error {
	l.closed()
	return l.Listener.Close()
}

type lingeringConn struct {
	*net.TCPConn
	listener *lingeringListener
	closing  sync.Once
}

// Close does not wait, since the server also calls it from the goroutine that accepts.
func (c *lingeringConn) Close() error {
	if c.listener.open.Err() != nil {
		return c.TCPConn.Close()
	}
	c.closing.Do(func() {
		select {
		case c.listener.slots <- struct{}{}:
			go c.linger()
		default:
			_ = c.TCPConn.Close()
		}
	})
	return nil
}

func (c *lingeringConn) linger() {
	defer func() { <-c.listener.slots }()
	ctx, cancel := context.WithTimeout(c.listener.open, lingerTime)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = c.TCPConn.Close() })
	const piece = 64 << 10
	for err := c.CloseWrite(); err == nil; {
		_ = c.SetReadDeadline(time.Now().Add(lingerQuiet))
		_, err = io.CopyN(io.Discard, c.TCPConn, piece)
	}
}
