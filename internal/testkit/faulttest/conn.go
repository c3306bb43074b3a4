package faulttest

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// conn is a connection that many goroutines share. Unlike a driver, it objects to a reply too many.
type conn struct {
	*cqltest.Client
	t *testing.T

	mu      sync.Mutex
	stream  int16
	waiting map[int16]chan frame.Frame
}

func share(t *testing.T, client *cqltest.Client) *conn {
	c := &conn{Client: client, t: t, waiting: map[int16]chan frame.Frame{}}
	c.Wire.SetReadDeadline(time.Time{})
	var reading sync.WaitGroup
	reading.Go(c.read)
	t.Cleanup(func() {
		c.Wire.Close()
		reading.Wait()
	})
	return c
}

func (c *conn) read() {
	for {
		reply, err := c.Wire.Next()
		if err != nil {
			return
		}
		c.mu.Lock()
		waiter := c.waiting[reply.Stream()]
		delete(c.waiting, reply.Stream())
		c.mu.Unlock()
		if waiter == nil {
			c.t.Errorf("got a reply on stream %d, which awaits none: %q", reply.Stream(), reply)
		} else {
			waiter <- slices.Clone(reply)
		}
	}
}

// nextStream returns an unused stream. It takes them in turn, so that a second reply to a request
// finds nobody waiting. The lock must be held.
func (c *conn) nextStream() int16 {
	for {
		c.stream = max(c.stream+1, 0)
		if c.waiting[c.stream] == nil {
			return c.stream
		}
	}
}

// ask sends a request and waits for its reply.
func (c *conn) ask(request frame.Frame) frame.Frame {
	waiter := make(chan frame.Frame, 1)
	c.mu.Lock()
	stream := c.nextStream()
	c.waiting[stream] = waiter
	c.Send(stream, request)
	c.mu.Unlock()
	select {
	case reply := <-waiter:
		return reply
	case <-time.After(cqltest.Patience):
		c.t.Errorf("a request got no reply: %q", request)
		return frame.Errorf(frame.ServerError, "no reply").Frame(c.Version)
	}
}
