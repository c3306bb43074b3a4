package quorum

import (
	"encoding/json"
	"time"
)

const (
	tick = 100 * time.Millisecond
	// Quorums other than majorities are confirmed while an optimizer advises, and else given up.
	confirmAfter = 20 * time.Second
	abandonAfter = time.Minute
	// sweepTime is how long a sweep goes on before it stores its place.
	sweepTime = time.Second
)

// A step makes the next configuration from the present one.
type step func(config) (config, error)

// reconfigure is the paper's reconfiguration manager. Every sidecar is one, and compare-and-set puts
// their steps in one order. The author of a step takes the next, and the others only if it does not.
func (t *Table) reconfigure() {
	var authored uint64
	patience := 3*time.Second + time.Duration(t.runtime.Float64()*float64(3*time.Second))
	due := func(l *lease) step {
		if l.Epoch == authored {
			return t.dueStep(l, 0)
		}
		return t.dueStep(l, patience)
	}
	for pause := tick; t.runtime.Sleep(pause); {
		pause = tick
		if due(t.lease.Load()) == nil {
			continue
		}
		t.renew() // which most often shows that another sidecar has taken the step
		l := t.lease.Load()
		if step := due(l); step != nil {
			authored = t.take(step, l)
			if authored == 0 {
				pause = patience / 4
			}
			t.renew()
		}
	}
}

// take stores the outcome of a step. It returns the new epoch, or 0 if the step did not count.
func (t *Table) take(step step, l *lease) uint64 {
	next, err := step(l.config)
	next.Epoch++
	if l.stored == nil {
		next.Epoch = uint64(t.runtime.Now().UnixMilli()) // so that no epoch comes again after a TRUNCATE
	}
	swapped := false
	if err == nil {
		stored, _ := json.Marshal(next) // which cannot fail on these types
		swapped, err = t.store.Swap(configKey, l.stored, stored)
	}
	if err != nil {
		t.Log.Warn("a step in changing the quorums failed, and will be tried again", "table", t.Name, "cause", err)
	}
	if !swapped {
		return 0
	}
	return next.Epoch
}

// dueStep returns the step to take now, or nil if there is nothing to do yet.
func (t *Table) dueStep(l *lease, patience time.Duration) step {
	now := t.runtime.Now()
	idle := now.Sub(l.seenAt) - patience
	reason := t.reasonToRetreat(l, idle)
	switch {
	case !l.holds(now):
		return nil
	case l.stored == nil && t.Adaptive && l.N > 0:
		return confirm
	case reason != "" && !l.target().isMajorities(l.N):
		return begin(Plan{Tail: majorities(l.N)}, reason)
	case l.Next != nil && idle > expiry(leaseTime):
		return func(c config) (config, error) { return c.finish(), nil }
	case l.Next != nil || l.stored == nil || t.missed.Load() != nil:
		return nil
	case l.needsSweep() && idle >= 0:
		return t.sweep
	default:
		return t.advisedStep(l, idle)
	}
}

// reasonToRetreat returns why the table must go back to majorities, or "" if it need not.
func (t *Table) reasonToRetreat(l *lease, idle time.Duration) string {
	switch {
	case t.missed.Load() != nil:
		return "a replica does not answer"
	case l.hasWrongN:
		return "the number of replicas has changed"
	case idle > abandonAfter:
		return "no sidecar has adaptive quorums and an optimizer"
	default:
		return ""
	}
}

func (t *Table) advisedStep(l *lease, idle time.Duration) step {
	advice := t.advice.Load()
	switch {
	case advice == nil || l.needsSweep() || l.hasWrongN:
		return nil
	case l.Version == 0 && t.runtime.Now().Sub(l.seenAt) <= expiry(unusedLeaseTime):
		return nil // some sidecar may not know yet that the table has a configuration
	case advice.Version == l.Version && advice.Plan.isSafe(l.N) && !advice.Plan.equals(l.plan()):
		return begin(advice.Plan, advice.Reason)
	case idle > confirmAfter && !l.isPlain():
		return confirm
	default:
		return nil
	}
}

func confirm(c config) (config, error) { return c, nil }

func begin(p Plan, reason string) step {
	return func(c config) (config, error) { return c.begin(p, reason), nil }
}

// sweep writes back the next stretch of the table.
func (t *Table) sweep(c config) (config, error) {
	key := c.Swept
	began := t.runtime.Now()
	for {
		var err error
		key, err = t.store.Scan(key)
		if err != nil || key == nil || t.runtime.Now().Sub(began) > sweepTime {
			return c.sweptTo(key), err
		}
	}
}
