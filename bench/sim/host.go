package sim

import (
	"iter"
	"math/rand/v2"
	"time"
)

// scheduler runs blocking code in virtual time. Its tasks are coroutines, so one runs at a time and a
// seed decides everything.
type scheduler struct {
	agenda
	random  *rand.Rand
	running *task
	isOver  bool
}

type task struct {
	host   *host
	resume func() (struct{}, bool)
	yield  func(struct{}) bool
}

func (t *task) act() {
	h := t.host
	if h.now < h.frozenUntil {
		h.after(h.frozenUntil-h.now, t)
		return
	}
	h.running = t
	t.resume()
}

// wait suspends the running task.
func (s *scheduler) wait(d time.Duration) {
	s.after(d, s.running)
	s.running.yield(struct{}{})
}

func (s *scheduler) runUntil(end time.Duration) {
	for len(s.events) > 0 && s.events[0].at < end {
		s.step()
	}
	s.now = end
}

// finish lets every task come to its end.
func (s *scheduler) finish() {
	s.isOver = true
	for len(s.events) > 0 {
		s.step()
	}
}

// host is the machine of one sidecar, and a quorum.Runtime.
type host struct {
	*scheduler
	// drift is by what share its clock is fast.
	drift                 float64
	frozenUntil, cutUntil time.Duration
	hasCrashed            bool
}

func (h *host) isAlive() bool    { return !h.isOver && !h.hasCrashed }
func (h *host) Float64() float64 { return h.random.Float64() }

func (h *host) Now() time.Time {
	return time.Unix(1e9, int64(float64(h.now)*(1+h.drift)))
}

func (h *host) Sleep(d time.Duration) bool {
	h.wait(d)
	return h.isAlive()
}

func (h *host) Go(run func()) {
	t := &task{host: h}
	t.resume, _ = iter.Pull(func(yield func(struct{}) bool) {
		t.yield = yield
		run()
	})
	h.after(0, t)
}
