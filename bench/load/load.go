// Package load offers requests to a target and records how long they take.
package load

import (
	"context"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Operation performs the i-th request of a run.
type Operation func(ctx context.Context, i int) error

// Result is the record of a run.
type Result struct {
	mu        sync.Mutex
	latencies *hdrhistogram.Histogram
	failed    int
	firstErr  error
}

func newResult() *Result {
	return &Result{latencies: hdrhistogram.New(1, time.Minute.Microseconds(), 3)}
}

func (r *Result) record(latency time.Duration, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.latencies.RecordValue(min(latency, time.Minute).Microseconds()) // always in range
	if err != nil {
		if r.failed++; r.firstErr == nil {
			r.firstErr = err
		}
	}
}

// Count returns the number of requests, failed ones included.
func (r *Result) Count() int { return int(r.latencies.TotalCount()) }

// Failures returns how many requests failed, and the first error.
func (r *Result) Failures() (int, error) { return r.failed, r.firstErr }

// Mean returns the mean latency of all requests.
func (r *Result) Mean() time.Duration {
	return time.Duration(r.latencies.Mean() * float64(time.Microsecond))
}

// Percentile returns a percentile, from 0 to 100, of the latency of all requests.
func (r *Result) Percentile(p float64) time.Duration {
	return time.Duration(r.latencies.ValueAtPercentile(p)) * time.Microsecond
}

// OpenLoop starts requests at a steady rate, however the earlier ones fare. Each is timed from when
// it was due, so a stall counts against every request that it holds up.
func OpenLoop(ctx context.Context, perSecond int, duration time.Duration, op Operation) *Result {
	result := newResult()
	var running sync.WaitGroup
	start := time.Now()
	for i := 0; ctx.Err() == nil; i++ {
		offset := time.Duration(i) * time.Second / time.Duration(perSecond)
		if offset >= duration {
			break
		}
		due := start.Add(offset)
		time.Sleep(time.Until(due))
		running.Go(func() {
			err := op(ctx, i)
			result.record(time.Since(due), err)
		})
	}
	running.Wait()
	return result
}

// ClosedLoop keeps a number of requests under way, to find the peak rate.
func ClosedLoop(ctx context.Context, workers int, duration time.Duration, op Operation) *Result {
	result := newResult()
	var running sync.WaitGroup
	end := time.Now().Add(duration)
	for worker := range workers {
		running.Go(func() {
			for i := worker; ctx.Err() == nil && time.Now().Before(end); i += workers {
				start := time.Now()
				err := op(ctx, i)
				result.record(time.Since(start), err)
			}
		})
	}
	running.Wait()
	return result
}
