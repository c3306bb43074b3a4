package proxy

import "time"

const (
	// maxInFlight allows a second hedge, for when the first goes to another frozen replica.
	maxInFlight = 3
	// maxLook is the longest that a read goes without a look at whether its replica has stalled.
	maxLook = 100 * time.Millisecond
)

// hedge repeats a read on the next replica if the last one it went to has fallen silent.
func (d *Dispatcher) hedge(c *Call, now time.Duration) step {
	waited := now - c.submittedAt
	if c.inFlight >= maxInFlight || len(c.tried) >= min(maxAttempts, len(c.Group.replicas)) ||
		waited >= c.Timeout || c.request.Abandoned() {
		return step{}
	}
	last := c.tried[len(c.tried)-1]
	wait := d.selector.UntilSilent(&last.stats, c.Class, now)
	// Silence may be a slow query, whose repeats the budget caps. A stall is certain, and frees every read.
	if isStalled := c.request.Reach(last) == Stalled; isStalled || wait == 0 && d.budget.CanSpend() {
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

func (d *Dispatcher) lookAfter(c *Call, wait, now time.Duration) {
	d.alarms.set(c, now+min(max(wait, minRecheck), maxLook))
}
