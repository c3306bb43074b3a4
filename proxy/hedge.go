package proxy

import "time"

const (
	// maxInFlight allows a second hedge, for when the first goes to another frozen replica.
	maxInFlight = 3
	// maxLook is the longest that a read goes without a look at whether its replica has stalled.
	maxLook = 100 * time.Millisecond
	// An alarm that rings this late shows that the process itself has not been running.
	ownPauseAfter = 5 * time.Millisecond
)

// noteOwnPause holds hedges back after a pause of this process. Every replica then seems silent, and every call late,
// while their answers wait in the sockets. Catching up takes the longer, the longer the pause was.
func (d *Dispatcher) noteOwnPause(now time.Duration) {
	if pause := d.alarms.lateBy(now); pause > ownPauseAfter {
		d.caughtUpAt = now + min(pause/2, maxLook)
	}
}

// hedge repeats a call on the next replica if the last one it went to has fallen silent, or is late with it.
func (d *Dispatcher) hedge(c *Call, now time.Duration) step {
	c.regroup()
	waited := now - c.submittedAt
	hasNoMoreAttempts := c.inFlight >= maxInFlight || len(c.tried) >= min(maxAttempts, len(c.Group.replicas))
	if hasNoMoreAttempts || waited >= c.Timeout || c.request.Abandoned() {
		return step{}
	}
	if now < d.caughtUpAt && !c.wasExcused { // only once, or a starved process would never hedge
		c.wasExcused = true
		d.lookAfter(c, d.caughtUpAt-now, now)
		return step{}
	}
	last := c.tried[len(c.tried)-1]
	last.noteHeartbeat(now)
	wait := d.untilSuspect(c, now)
	// Silence may be a slow query, whose repeats the budget caps. A stall is certain, and frees every read.
	isStalled := c.request.Reach(last) == Stalled
	isAffordable := d.budget.HasSpare() || (d.isSilent(last, c, now) && d.budget.CanSpend())
	if isStalled || (wait == 0 && isAffordable) {
		if replica, obstacle := d.pick(c, asHedge, now); obstacle == none {
			if !isStalled {
				d.budget.Spend()
			}
			return d.start(c, replica, now)
		}
	}
	// Looking less and less often keeps many slow requests from costing much.
	d.lookAfter(c, max(wait, waited/4), now)
	return step{}
}

// untilSuspect returns how much longer the last attempt may take before it is worth a hedge. A call that
// knows its usual time goes by that, so it is not hedged for being slow; any other goes by its replica's silence.
func (d *Dispatcher) untilSuspect(c *Call, now time.Duration) time.Duration {
	if c.Usual != nil {
		if lateAfter, isKnown := c.Usual.LateAfter(); isKnown {
			return max(0, c.lastSentAt+lateAfter-now)
		}
	}
	return d.selector.UntilSilent(&c.tried[len(c.tried)-1].stats, c.Class, now)
}

func (d *Dispatcher) lookAfter(c *Call, wait, now time.Duration) {
	d.alarms.set(c, now+min(max(wait, minRecheck), maxLook))
}
