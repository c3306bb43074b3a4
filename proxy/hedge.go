package proxy

import "time"

// maxInFlight allows a second hedge, for when the first goes to another frozen replica.
const maxInFlight = 3

// hedge repeats a read on the next replica if the last one it went to has fallen silent.
func (d *Dispatcher) hedge(c *Call, now time.Duration) step {
	waited := now - c.submittedAt
	if c.inFlight >= maxInFlight || len(c.tried) >= min(maxAttempts, len(c.Group.replicas)) ||
		waited >= c.Timeout || c.request.Abandoned() {
		return step{}
	}
	wait := d.selector.UntilSilent(&c.tried[len(c.tried)-1].stats, c.Class, now)
	if wait == 0 && d.budget.CanSpend() {
		if replica, obstacle := d.pick(c, asHedge, now); obstacle == none {
			d.budget.Spend()
			return d.start(c, replica, now)
		}
	}
	// Looking less and less often keeps many slow requests from costing much.
	d.alarms.set(c, now+max(wait, waited/4, minRecheck))
	return step{}
}
