package etcd

import (
	"context"
	"sync"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.uber.org/atomic"
	"google.golang.org/grpc/mem"

	"github.com/manx-proxy/manx/memory"
)

const (
	// requestCopies is how often a request is held while it arrives: in gRPC's buffers, and joined.
	requestCopies = 2
	// streamRoom is roughly what a call that stays open takes in stacks and gRPC's state, on both sides.
	streamRoom = 32 << 10
	// waiterRoom is roughly what a call takes by itself while it waits.
	waiterRoom = 4 << 10
	// memberWindow is how much a member may send on one stream before the sidecar has read it.
	memberWindow = 256 << 10
	// Open streams may take half of the budget, and the first windows of waiting requests an eighth.
	// That leaves room for whatever they wait for.
	streamsDivisor = 2
	waitersDivisor = 8
)

var errShed = rpctypes.ErrGRPCRequestTooManyRequests

// share is a part of the budget, for bytes that are held before anybody can ask whether they fit.
type share struct {
	budget *memory.Budget
	limit  int64
	held   atomic.Int64
}

func newShare(budget *memory.Budget, divisor int) *share {
	return &share{budget: budget, limit: int64(budget.Limit() / divisor)}
}

// take counts a refusal if the share is used up.
func (s *share) take(bytes int) bool {
	if s.budget == nil {
		return true
	}
	if s.held.Add(int64(bytes)) > s.limit {
		s.held.Sub(int64(bytes))
		s.budget.NoteRefusal()
		return false
	}
	s.budget.Force(bytes)
	return true
}

func (s *share) giveBack(bytes int) {
	if s.budget != nil {
		s.held.Sub(int64(bytes))
		s.budget.Return(bytes)
	}
}

// admitRequest takes the room for a message that has begun to arrive.
func (c *call) admitRequest(size int) error {
	s := c.server
	room := requestCopies * size
	if c.conn.isGateway { // which has waited for room already, and would now wait for its own
		s.config.Memory.Force(room)
		return nil
	}
	if s.config.Memory.TryAdmit(room) {
		return nil
	}
	arrived := min(size, streamWindow) + waiterRoom
	if !s.waiters.take(arrived) {
		return s.refuse(noMemory, errShed)
	}
	defer s.waiters.giveBack(arrived)
	return s.awaitRoom(c.client.Context(), room)
}

func (s *Server) awaitRoom(ctx context.Context, bytes int) error {
	ctx, cancel := context.WithTimeout(ctx, s.config.MemoryWait)
	defer cancel()
	if !s.config.Memory.Admit(ctx, bytes) {
		return s.refuse(noMemory, errShed)
	}
	return nil
}

// unsent is the replies that gRPC has not yet written to one connection. It is their buffers' pool, to learn when
// each has gone. gRPC forgets those of a connection that breaks, so closing settles the rest.
type unsent struct {
	budget *memory.Budget
	// evict cuts the client off, and does not block. It may be nil.
	evict func()

	mu       sync.Mutex
	replies  map[*[]byte]*memory.Transfer
	isClosed bool
}

// hold counts a reply, which is there already, until its buffer is freed.
func (u *unsent) hold(reply []byte) mem.Buffer {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.isClosed {
		return mem.SliceBuffer(reply)
	}
	if u.replies == nil {
		u.replies = map[*[]byte]*memory.Transfer{}
	}
	u.budget.Force(len(reply))
	u.replies[&reply] = u.budget.Watch(len(reply), u.evict)
	return mem.NewBuffer(&reply, u)
}

// Get implements [mem.BufferPool]. gRPC has no reason to call it.
func (*unsent) Get(length int) *[]byte { return new(make([]byte, length)) }

// Put implements [mem.BufferPool].
func (u *unsent) Put(reply *[]byte) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.settle(reply)
}

func (u *unsent) settle(reply *[]byte) {
	if transfer, isHeld := u.replies[reply]; isHeld {
		delete(u.replies, reply)
		transfer.End()
		u.budget.Return(len(*reply))
	}
}

func (u *unsent) close() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.isClosed = true
	for reply := range u.replies {
		u.settle(reply)
	}
}
