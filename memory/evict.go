package memory

import (
	"sync"
	"time"
)

// While memory is short, a transfer may take leastGrace, and a second more for each leastRate bytes.
const (
	leastGrace = 2 * time.Second
	leastRate  = 8 << 20
)

// Transfer is bytes that stay held until a client has sent or read them.
type Transfer struct {
	budget *Budget

	mu    sync.Mutex
	timer *time.Timer
	// evict is nil once the transfer has ended.
	evict func()
	// refusals is the budget's count when the transfer began.
	refusals uint64
}

// Watch calls evict, which must not block, if a transfer takes too long while others wait or are refused.
// So a slow client is left alone until it is in somebody's way. A nil budget or evict gives a nil transfer.
func (b *Budget) Watch(bytes int, evict func()) *Transfer {
	if b == nil || evict == nil {
		return nil
	}
	grace := leastGrace + time.Duration(bytes)*time.Second/leastRate
	t := &Transfer{budget: b, evict: evict, refusals: b.refusals.Load()}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timer = time.AfterFunc(grace, t.look)
	return t
}

func (t *Transfer) look() {
	t.mu.Lock()
	defer t.mu.Unlock()
	isInTheWay := t.budget.waiters.Load() > 0 || t.budget.refusals.Load() > t.refusals
	switch {
	case t.evict == nil:
	case isInTheWay:
		t.budget.NoteEviction()
		t.evict()
	default:
		t.timer.Reset(leastGrace)
	}
}

// End ends the watch: once it returns, evict is not called. It does nothing to a nil transfer.
func (t *Transfer) End() {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.evict = nil
	t.timer.Stop()
}
