package wire

import (
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/support/rawconn"
)

const (
	// drainChunk is how much a slow peer must read within the stall limit.
	drainChunk = 64 << 10
	// sparedBacklog is how much may wait for a peer that yields while the memory budget is overdrawn.
	sparedBacklog = 1 << 20
	// lingerTime is how long a peer has to close its side after a hangup.
	lingerTime = time.Second
)

// Total is the sum of several backlogs. While the sum is above Limit, a connection that adds to it
// is dropped, unless its own backlog is at most Spared.
type Total struct {
	Limit, Spared int
	bytes         atomic.Int64
}

// Bytes returns the sum.
func (t *Total) Bytes() int { return int(t.bytes.Load()) }

// socket is a connection whose Write never blocks. What the kernel does not take at once joins
// a backlog, which a goroutine drains for as long as there is one.
type socket struct {
	net.Conn
	limits  Limits
	backlog atomic.Int64
	// calls are the quick way to read and write the connection.
	calls quickCalls

	mu      sync.Mutex
	waiting [][]byte
	drained chan struct{} // nil without a backlog
}

type quickCalls interface {
	io.Reader
	// TryWrite returns how many bytes were taken without waiting.
	TryWrite([]byte) int
}

func newSocket(conn net.Conn, limits Limits) *socket {
	calls, hasOwn := conn.(quickCalls)
	if !hasOwn {
		calls = rawconn.Wrap(conn)
	}
	return &socket{Conn: conn, limits: limits, calls: calls}
}

func (s *socket) Read(p []byte) (int, error) { return s.calls.Read(p) }

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := p
	if s.drained == nil {
		written := s.calls.TryWrite(p)
		rest = p[written:]
		if len(rest) == 0 {
			return len(p), nil
		}
		s.drained = make(chan struct{})
		go s.drain()
	}
	if s.isOverLimit() {
		_ = s.Close()
		return 0, net.ErrClosed
	}
	if s.overdraws(len(rest)) {
		s.evict()
		return 0, net.ErrClosed
	}
	s.limits.Memory.Force(len(rest))
	for chunk := range slices.Chunk(rest, drainChunk) {
		s.waiting = append(s.waiting, slices.Clone(chunk))
	}
	s.addToBacklog(len(rest))
	return len(p), nil
}

// evict drops the peer for the budget's sake. Replies that follow find it closed, and do not count again.
func (s *socket) evict() {
	if s.Close() == nil {
		s.limits.Memory.NoteEviction()
	}
}

// overdraws reports whether so many more bytes would make a large backlog for which the budget has no room.
func (s *socket) overdraws(bytes int) bool {
	budget := s.limits.Memory
	isLarge := int(s.backlog.Load())+bytes > sparedBacklog
	return s.limits.Yields && budget != nil && isLarge && budget.Held()+bytes > budget.Limit()
}

// isOverLimit reports whether the peer must be dropped, for its own backlog or for its part in the total.
func (s *socket) isOverLimit() bool {
	own := int(s.backlog.Load())
	if own > s.limits.Backlog {
		return true
	}
	total := s.limits.Total
	return total != nil && total.Bytes() > total.Limit && own > total.Spared
}

func (s *socket) addToBacklog(bytes int) {
	s.backlog.Add(int64(bytes))
	if s.limits.Total != nil {
		s.limits.Total.bytes.Add(int64(bytes))
	}
}

// drain writes the backlog, waiting for the peer, until none is left.
func (s *socket) drain() {
	for chunks := s.takeWaiting(); chunks != nil; chunks = s.takeWaiting() {
		s.writeChunks(chunks)
	}
}

func (s *socket) writeChunks(chunks [][]byte) {
	if s.limits.Yields {
		defer s.limits.Memory.Watch(int(s.backlog.Load()), func() { _ = s.Close() }).End()
	}
	for i, chunk := range chunks {
		_ = s.SetWriteDeadline(time.Now().Add(s.limits.Stall))
		if _, err := s.Conn.Write(chunk); err != nil {
			_ = s.Close() // the remaining chunks then fail at once
		}
		s.addToBacklog(-len(chunk))
		s.limits.Memory.Return(len(chunk))
		chunks[i] = nil
	}
}

// takeWaiting returns the next chunks to write, or ends the backlog if there are none.
func (s *socket) takeWaiting() [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	chunks := s.waiting
	s.waiting = nil
	if chunks == nil {
		_ = s.SetWriteDeadline(time.Time{})
		close(s.drained)
		s.drained = nil
	}
	return chunks
}

func (s *socket) awaitDrain() {
	s.mu.Lock()
	drained := s.drained
	s.mu.Unlock()
	if drained != nil {
		<-drained
	}
}

// linger ends the output and reads off the input: closing with unread input would send a reset,
// which can overtake the last reply.
func (s *socket) linger() {
	s.awaitDrain()
	if tcp, ok := s.Conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_ = tcp.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, tcp)
	}
}
