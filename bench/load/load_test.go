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
	if result.Count() != requests || result.Percentile(50) < 45*time.Millisecond || result.Percentile(100) < 98*time.Millisecond {
		t.Errorf("got %d requests with a median of %v and a maximum of %v", result.Count(), result.Percentile(50), result.Percentile(100))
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
	if n, first := result.Failures(); n != 10 || !errors.Is(first, cause) || result.Percentile(90) == Failed || result.Percentile(91) != Failed {
		t.Errorf("got %d failures (%v), p90 %v and p91 %v", n, first, result.Percentile(90), result.Percentile(91))
	}
}
