package kvtable

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestCorrectedClockLeavesOnlyItsOwnKeysInTheFuture(t *testing.T) {
	began := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	var elapsed, fault time.Duration
	var log strings.Builder
	now := func() (time.Time, time.Duration) { return began.Add(elapsed + fault), elapsed }
	s := newStamper(now, slog.New(slog.NewTextHandler(&log, nil)))
	wantWarnings := func(steps, leads int) {
		t.Helper()
		if strings.Count(log.String(), "has stepped") != steps || strings.Count(log.String(), "future") != leads {
			t.Fatalf("want %d warnings of a step and %d of a lead, got:\n%s", steps, leads, &log)
		}
	}
	key := []byte("written while the clock was ahead")

	elapsed = time.Hour
	if first := s.stamp(key); s.stamp(key) <= first {
		t.Error("two writes in one microsecond are not in order")
	}
	wantWarnings(0, 0)

	fault = time.Hour
	last := s.stamp(key)
	wantWarnings(1, 0)

	fault = 0
	for range 100 {
		next := s.stamp(key)
		if next <= last {
			t.Fatal("a later write would lose to an earlier one")
		}
		last = next
	}
	wantWarnings(2, 1)

	inTheFuture := 0
	for i := range 100 {
		elapsed += time.Millisecond
		if s.stamp(fmt.Append(nil, i)) != began.Add(elapsed).UnixMicro() {
			inTheFuture++
		}
	}
	if inTheFuture > 3 { // a key shares the slot once in 65,536
		t.Errorf("%d of 100 other keys did not get the true time", inTheFuture)
	}

	elapsed += warnAheadEvery
	s.stamp(key)
	wantWarnings(2, 2)
}
