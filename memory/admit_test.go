package memory_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/memory"
)

func TestLargeRequestsLeaveRoomForSmallOnesAndForReplies(t *testing.T) {
	b := memory.NewBudget(4 << 20)
	admitted := 0
	for b.TryAdmit(1 << 20) {
		admitted++
	}
	if admitted != 3 || !b.TryAdmit(1<<10) || !b.TryTake(1<<19) {
		t.Errorf("%d large requests were admitted, and %d bytes are held", admitted, b.Held())
	}
}

func TestSlowTransferIsEvictedOnlyWhenItIsInTheWay(t *testing.T) {
	for name, need := range map[string]func(context.Context, *memory.Budget){
		"waiter":  func(ctx context.Context, b *memory.Budget) { b.Take(ctx, 1) },
		"refusal": func(_ context.Context, b *memory.Budget) { b.NoteRefusal() },
	} {
		synctest.Test(t, func(t *testing.T) {
			b := memory.NewBudget(100)
			b.Force(100)
			var evictions atomic.Int64
			b.Watch(100, func() { evictions.Inc() })
			b.Watch(100, func() { t.Errorf("%s: a transfer was evicted after its end", name) }).End()
			time.Sleep(time.Minute)
			if evictions.Load() != 0 {
				t.Fatalf("%s: a transfer was evicted for nobody", name)
			}
			go need(t.Context(), b)
			time.Sleep(3 * time.Second)
			if evictions.Load() != 1 || b.Stats().Evictions != 1 {
				t.Errorf("%s: %d evictions, and %+v", name, evictions.Load(), b.Stats())
			}
		})
	}
}
