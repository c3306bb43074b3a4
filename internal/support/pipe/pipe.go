// Package pipe connects two goroutines as a socket would, without the kernel. Unlike [net.Pipe] it has a buffer,
// so a writer need not wait for the reader, and its ends have TCP addresses, on which drivers insist.
package pipe

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// capacity is how many bytes each direction holds.
const capacity = 256 << 10

// Conn is one end. It is safe for concurrent use.
type Conn struct {
	in, out       *stream
	local, remote *net.TCPAddr
	// writing keeps the bytes of one write together.
	writing sync.Mutex
}

// New returns the ends at two addresses.
func New(a, b *net.TCPAddr) (atA, atB *Conn) {
	toA := newStream()
	toB := newStream()
	return &Conn{in: toA, out: toB, local: a, remote: b}, &Conn{in: toB, out: toA, local: b, remote: a}
}

// stream is one direction.
type stream struct {
	mu             sync.Mutex
	buffer         bytes.Buffer
	reader, writer party
}

// party is the reader or the writer of a stream.
type party struct {
	isClosed bool
	deadline time.Time
	// woken is signalled by anything that may end its wait.
	woken sync.Cond
}

func newStream() *stream {
	s := &stream{}
	s.reader.woken.L = &s.mu
	s.writer.woken.L = &s.mu
	return s
}

// check returns why the party cannot go on, or nil. The stream's lock must be held, as for wait.
func (p *party) check() error {
	switch {
	case p.isClosed:
		return net.ErrClosed
	case !p.deadline.IsZero() && time.Until(p.deadline) <= 0:
		return os.ErrDeadlineExceeded
	default:
		return nil
	}
}

// wait starts a timer only now, since drivers set a deadline for every frame and rarely have to wait.
func (p *party) wait() {
	if !p.deadline.IsZero() {
		timer := time.AfterFunc(time.Until(p.deadline), func() { p.change(func() {}) })
		defer timer.Stop()
	}
	p.woken.Wait()
}

// change runs a function under the stream's lock, and has the party look again.
func (p *party) change(do func()) {
	p.woken.L.Lock()
	defer p.woken.L.Unlock()
	do()
	p.woken.Broadcast()
}

// Read gives what the other end wrote before it closed, and then [io.EOF].
func (c *Conn) Read(p []byte) (int, error) {
	s := c.in
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		if err := s.reader.check(); err != nil {
			return 0, err
		}
		if s.buffer.Len() > 0 || len(p) == 0 {
			s.writer.woken.Broadcast()
			return s.buffer.Read(p)
		}
		if s.writer.isClosed {
			return 0, io.EOF
		}
		s.reader.wait()
	}
}

// Write waits while the buffer is full.
func (c *Conn) Write(p []byte) (written int, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	s := c.out
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		n, err := s.take(p[written:])
		written += n
		if err != nil || written == len(p) {
			return written, err
		}
		s.writer.wait()
	}
}

// TryWrite returns how many bytes the buffer took without waiting. An error counts as none, and Write meets it again.
func (c *Conn) TryWrite(p []byte) int {
	if !c.writing.TryLock() {
		return 0
	}
	defer c.writing.Unlock()
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	n, _ := c.out.take(p)
	return n
}

// take buffers as much as there is room for. The lock must be held.
func (s *stream) take(p []byte) (int, error) {
	if err := s.writer.check(); err != nil {
		return 0, err
	}
	if s.reader.isClosed {
		return 0, io.ErrClosedPipe
	}
	s.reader.woken.Broadcast()
	return s.buffer.Write(p[:min(len(p), capacity-s.buffer.Len())])
}

// Close ends both directions. Like a socket's, it fails the second time.
func (c *Conn) Close() (err error) {
	c.in.reader.change(func() {
		if c.in.reader.isClosed {
			err = net.ErrClosed
		}
		c.in.reader.isClosed = true
		c.in.buffer = bytes.Buffer{}
		c.in.writer.woken.Broadcast()
	})
	c.out.writer.change(func() {
		c.out.writer.isClosed = true
		c.out.reader.woken.Broadcast()
	})
	return err
}

// LocalAddr returns a [*net.TCPAddr].
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns a [*net.TCPAddr].
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t) // which never fails
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.in.reader.change(func() { c.in.reader.deadline = t })
	return nil
}

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.out.writer.change(func() { c.out.writer.deadline = t })
	return nil
}
