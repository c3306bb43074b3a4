// Package load offers requests to a target and records how long they take.
package load

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Operation performs the i-th request of a run.
type Operation func(ctx context.Context, i int) error

// OpenLoop starts requests at a steady rate, however the earlier ones fare. Each is timed from when
// it was due, so a stall counts against every request that it holds up.
func OpenLoop(ctx context.Context, perSecond int, duration time.Duration, op Operation) *Result {
	result := NewResult()
	var running sync.WaitGroup
	start := time.Now()
	for i := range int(duration.Seconds() * float64(perSecond)) {
		due := start.Add(time.Duration(i) * time.Second / time.Duration(perSecond))
		if !SleepUntil(ctx, due) {
			break
		}
		running.Go(func() {
			lag := time.Since(due)
			err := op(ctx, i)
			result.record(time.Since(due), lag, err)
		})
	}
	SleepUntil(ctx, start.Add(duration))
	running.Wait()
	result.elapsed = time.Since(start)
	return result
}

// ClosedLoop keeps a number of requests under way, to find the peak rate.
func ClosedLoop(ctx context.Context, workers int, duration time.Duration, op Operation) *Result {
	result := NewResult()
	var running sync.WaitGroup
	start := time.Now()
	for worker := range workers {
		running.Go(func() {
			for i := worker; ctx.Err() == nil && time.Since(start) < duration; i += workers {
				began := time.Now()
				err := op(ctx, i)
				result.record(time.Since(began), 0, err)
			}
		})
	}
	running.Wait()
	result.elapsed = time.Since(start)
	return result
}

// SleepUntil reports false if the context ends first. Go's own timers are up to a millisecond late,
// which is more than a fast request takes.
func SleepUntil(ctx context.Context, t time.Time) bool {
	for wait := time.Until(t); wait > 0 && ctx.Err() == nil; wait = time.Until(t) {
		_, _ = unix.Select(0, nil, nil, nil, new(unix.NsecToTimeval(int64(min(wait, 50*time.Millisecond)))))
	}
	return ctx.Err() == nil
}
