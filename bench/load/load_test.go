package load

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"
)

func TestStallCountsAgainstEveryRequestThatItHoldsUp(t *testing.T) {
	const requests = 100
	var started sync.WaitGroup
	started.Add(requests)
	result := OpenLoop(t.Context(), 1000, requests*time.Millisecond, func(context.Context, int) error {
		started.Done()
		started.Wait() // a generator that waited for replies would never get here again
		return nil
	})
	median := result.Percentile(50)
	slowest := result.Percentile(100)
	if result.Count() != requests || median < 45*time.Millisecond || slowest < 98*time.Millisecond {
		t.Errorf("got %d requests with a median of %v and a maximum of %v", result.Count(), median, slowest)
	}
}

func TestFailureIsSlowerThanAnySuccess(t *testing.T) {
	cause := errors.New("refused")
	result := OpenLoop(t.Context(), 10_000, 10*time.Millisecond, func(_ context.Context, i int) error {
		if i%10 == 0 {
			return cause
		}
		return nil
	})
	failed, first := result.Failures()
	p90 := result.Percentile(90)
	p91 := result.Percentile(91)
	if failed != 10 || !errors.Is(first, cause) || p90 == Failed || p91 != Failed {
		t.Errorf("got %d failures (%v), p90 %v and p91 %v", failed, first, p90, p91)
	}
}
