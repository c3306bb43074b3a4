package proxy

import (
	"container/heap"
	"time"
)

// Clock is a dispatcher's source of time, so that a simulator can run it in virtual time.
// It is only called with the dispatcher locked.
type Clock interface {
	// Now returns the time since any fixed moment.
	Now() time.Duration
	// WakeAt arranges for wake to be called at t, in place of any call arranged before.
	// The function is the same each time, and a call too many does no harm.
	WakeAt(t time.Duration, wake func())
	// Cancel says that the call is no longer needed.
	Cancel()
}

type systemClock struct {
	start time.Time
	// Go leaves a stopped timer in its queue, and wakes up for it, until another one is started.
	// So two take turns.
	timer, spare *time.Timer
}

func newSystemClock() *systemClock { return &systemClock{start: time.Now()} }

func (c *systemClock) Now() time.Duration { return time.Since(c.start) }

func (c *systemClock) WakeAt(t time.Duration, wake func()) {
	if c.timer == nil {
		c.timer = time.AfterFunc(t-c.Now(), wake)
	} else {
		c.timer.Reset(t - c.Now())
	}
}

func (c *systemClock) Cancel() {
	c.timer.Stop()
	c.timer, c.spare = c.spare, c.timer
}

// alarms lets any number of calls wait on one timer. Cancelling one leaves the timer where it is:
// a needless wake-up now and then costs less than moving it for every request.
type alarms struct {
	clock   Clock
	ring    func()
	calls   byWakeTime
	armed   bool
	armedAt time.Duration
}

func (a *alarms) set(c *Call, t time.Duration) {
	a.cancel(c)
	c.wakeAt = t
	heap.Push(&a.calls, c)
	a.arm(t)
}

func (a *alarms) cancel(c *Call) {
	if c.alarmSlot != 0 {
		heap.Remove(&a.calls, c.alarmSlot-1)
	}
}

func (a *alarms) arm(t time.Duration) {
	if !a.armed || t < a.armedAt {
		a.armed = true
		a.armedAt = t
		a.clock.WakeAt(t, a.ring)
	}
}

// rest stops the timer if no call waits for it. On a quiet sidecar it would wake up for each request.
func (a *alarms) rest() {
	if a.armed && len(a.calls) == 0 {
		a.armed = false
		a.clock.Cancel()
	}
}

// lateBy returns how long ago the timer should have rung.
func (a *alarms) lateBy(now time.Duration) time.Duration {
	if !a.armed {
		return 0
	}
	return now - a.armedAt
}

// takeDue returns a call whose time has come. When there is none, it sets the timer for the next.
func (a *alarms) takeDue(now time.Duration) *Call {
	if len(a.calls) > 0 && a.calls[0].wakeAt <= now {
		return heap.Pop(&a.calls).(*Call)
	}
	a.armed = false
	if len(a.calls) > 0 {
		a.arm(a.calls[0].wakeAt)
	}
	return nil
}

type byWakeTime []*Call

func (h *byWakeTime) Len() int           { return len(*h) }
func (h *byWakeTime) Less(i, j int) bool { return (*h)[i].wakeAt < (*h)[j].wakeAt }

func (h *byWakeTime) Swap(i, j int) {
	calls := *h
	calls[i], calls[j] = calls[j], calls[i]
	calls[i].alarmSlot = i + 1
	calls[j].alarmSlot = j + 1
}

func (h *byWakeTime) Push(x any) {
	c := x.(*Call)
	*h = append(*h, c)
	c.alarmSlot = len(*h)
}

func (h *byWakeTime) Pop() any {
	last := len(*h) - 1
	c := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	c.alarmSlot = 0
	return c
}
