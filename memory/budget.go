// Package memory holds the one budget for the bytes that a sidecar's requests and replies take.
package memory

import (
	"context"
	"sync"

	"go.uber.org/atomic"
)

// Budget counts bytes against a limit. It is safe for concurrent use. A nil budget has no limit, and counts nothing.
type Budget struct {
	limit   int64
	held    atomic.Int64
	waiters atomic.Int64

	mu sync.Mutex
	// returned is closed, and forgotten, when bytes come back while somebody waits.
	returned chan struct{}
}

// NewBudget returns a budget of so many bytes, or nil for zero.
func NewBudget(limit int) *Budget {
	if limit == 0 {
		return nil
	}
	return &Budget{limit: int64(limit)}
}

// TryTake takes the bytes if they fit now. While nothing is held, any number fits.
func (b *Budget) TryTake(bytes int) bool {
	if b == nil {
		return true
	}
	for {
		held := b.held.Load()
		if held > 0 && held+int64(bytes) > b.limit {
			return false
		}
		if b.held.CompareAndSwap(held, held+int64(bytes)) {
			return true
		}
	}
}

// Take waits until the bytes fit, and reports false if the context ends first.
func (b *Budget) Take(ctx context.Context, bytes int) bool {
	if b.TryTake(bytes) {
		return true
	}
	b.waiters.Inc()
	defer b.waiters.Dec()
	for {
		returned := b.nextReturn()
		if b.TryTake(bytes) {
			return true
		}
		select {
		case <-returned:
		case <-ctx.Done():
			return false
		}
	}
}

func (b *Budget) nextReturn() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.returned == nil {
		b.returned = make(chan struct{})
	}
	return b.returned
}

// Force counts bytes that are held already, whether or not they fit.
func (b *Budget) Force(bytes int) {
	if b != nil {
		b.held.Add(int64(bytes))
	}
}

// Return gives back bytes that were taken or forced.
func (b *Budget) Return(bytes int) {
	if b == nil {
		return
	}
	b.held.Sub(int64(bytes))
	if b.waiters.Load() == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.returned != nil {
		close(b.returned)
		b.returned = nil
	}
}

// Held returns how many bytes are counted.
func (b *Budget) Held() int {
	if b == nil {
		return 0
	}
	return int(b.held.Load())
}

// Limit returns the size of the budget, or zero for a nil one.
func (b *Budget) Limit() int {
	if b == nil {
		return 0
	}
	return int(b.limit)
}
