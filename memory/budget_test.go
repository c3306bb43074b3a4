package memory_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/manx-proxy/manx/memory"
)

func Example() {
	budget := memory.NewBudget(100)
	fmt.Println(budget.TryTake(60), budget.TryTake(60))
	budget.Return(60)
	fmt.Println(budget.TryTake(60), budget.Held())
	// Output:
	// true false
	// true 60
}

func TestEveryWaiterGetsItsTurnWithinTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := memory.NewBudget(100)
		var takers sync.WaitGroup
		for i := range 200 {
			takers.Go(func() {
				bytes := 1 + i%70
				if !budget.Take(t.Context(), bytes) || budget.Held() > budget.Limit() {
					t.Errorf("taking %d bytes: %d are held", bytes, budget.Held())
				}
				<-time.After(time.Second) // in virtual time
				budget.Return(bytes)
			})
		}
		takers.Wait()
		if budget.Held() != 0 {
			t.Errorf("%d bytes are still held", budget.Held())
		}
	})
}

func TestWaitEndsWithItsContextAndTakesNothing(t *testing.T) {
	budget := memory.NewBudget(100)
	if !budget.TryTake(500) {
		t.Fatal("one request must always fit")
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if budget.Take(ctx, 1) || budget.Held() != 500 {
		t.Errorf("%d bytes are held", budget.Held())
	}
}
