package quorum

import (
	"fmt"
	"math"
	"time"
)

const (
	mergedCounters = 4096
	// A window of measurements stays open until it has so many operations.
	minOperations = 200
	// θ is the least gain for which more hot keys are worth another round.
	θ = 0.01
	// A change is rolled back if latency is this much higher after it, in two windows in a row.
	tolerance = 0.05
	// quarantine is for how many rounds a tuner leaves alone a change that was not its own.
	quarantine = 30
	// banTime is for how many rounds it does not repeat a change that failed.
	banTime = 60
)

// Tuner decides on the plans of one table. It has no clock, and is not safe for concurrent use.
type Tuner struct {
	Oracle *Oracle

	round int
	// current is from the report with the highest version, which was last reported in round confirmedAt.
	current     Report
	confirmedAt int
	advice      Advice
	// open is being measured, and last was the window before it, under the same plan.
	open, last *window
	quietUntil int
	// pending says that the advice differs from the current plan, and trial is the last change until it is judged.
	pending bool
	trial   *trial
	bans    bans
}

// window is the whole fleet's workload over some rounds.
type window struct {
	Usage
	hottest           spaceSaving
	seconds, duration float64
	minWrite          int
	// skipped counts the operations that were reported from during a change.
	skipped float64
}

func (w *window) latency() float64  { return w.seconds / w.operations() }
func (w *window) rate() float64     { return w.operations() / w.duration }
func (w *window) inFlight() float64 { return w.seconds / w.duration }

// isLike reports whether the workload is much the same. A change of quorums alone alters the rate of
// clients that wait for their replies, or else the number in flight, but not both.
func (w *window) isLike(other *window) bool {
	isNear := func(a, b float64) bool { return a < 1.5*b && b < 1.5*a }
	isSameMix := math.Abs(w.writeShare()-other.writeShare()) < 0.1
	isSameLoad := isNear(w.inFlight(), other.inFlight()) || isNear(w.rate(), other.rate())
	return isSameMix && isSameLoad
}

// trial is a change of plan that has yet to show that it does no harm.
type trial struct {
	from    Plan
	before  *window
	windows int
}

// Add merges a valid report, and returns the advice for its sidecar.
func (t *Tuner) Add(r *Report) Advice {
	// No sidecar lags for rounds on end, so then the table was truncated or restored.
	differs := r.Version < t.current.Version || r.Replicas != t.current.Replicas
	wasReset := differs && t.round > t.confirmedAt+3
	if t.open == nil || r.Version > t.current.Version || wasReset {
		t.adopt(r)
	}
	isCurrent := r.Version == t.current.Version && r.Replicas == t.current.Replicas
	if isCurrent {
		t.confirmedAt = t.round
	}
	if r.Degraded {
		t.quietUntil = max(t.quietUntil, t.round+3)
		t.pending = false
		t.trial = nil
		t.advice = Advice{Version: t.current.Version, Plan: t.current.Plan}
	}
	w := t.open
	if r.Steady && isCurrent {
		w.add(r.Usage, 1)
		w.seconds += r.Seconds
		w.minWrite = max(w.minWrite, r.MinWrite)
		for _, k := range r.Hottest {
			w.hottest.add(k, mergedCounters)
		}
	} else {
		w.skipped += r.operations()
	}
	return t.advice
}

func (t *Tuner) adopt(r *Report) {
	isOwn := t.pending && r.Plan.equals(t.advice.Plan)
	if !isOwn && t.open != nil {
		t.quietUntil = t.round + quarantine
		t.trial = nil // another optimizer is at work, or a replica was missed
	}
	t.current = *r
	t.advice = Advice{Version: r.Version, Plan: r.Plan}
	t.pending = false
	t.open = &window{}
	t.last = nil
}

// Decision is what a round came to.
type Decision struct {
	Reason     string
	IsRollback bool
}

// Round ends an interval. It returns nil unless there is new advice.
func (t *Tuner) Round(interval time.Duration) *Decision {
	t.round++
	if t.open == nil {
		return nil
	}
	w := t.open
	last := t.last
	if w.skipped > w.operations()/10 { // it would pass for a lighter load
		t.open = &window{}
		return nil
	}
	w.duration += interval.Seconds()
	if w.operations() < minOperations {
		return nil
	}
	t.open = &window{}
	t.last = w
	if last == nil {
		return nil
	}
	t.bans.expire(t.round, last, w)
	switch {
	case t.pending || t.round < t.quietUntil:
		return nil
	case t.trial != nil:
		return t.judge(last, w)
	}
	// A change needs two windows that agree, so that a spike causes none.
	plan := t.choose(last, w)
	if plan.equals(t.current.Plan) {
		return nil
	}
	t.trial = &trial{from: t.current.Plan, before: w}
	reason := fmt.Sprintf("%.0f%% writes, values of %.0f bytes and %.1f requests in flight",
		100*w.writeShare(), w.Bytes/w.operations(), w.inFlight())
	return t.advise(plan, Decision{Reason: reason})
}

func (t *Tuner) advise(p Plan, d Decision) *Decision {
	t.advice = Advice{Version: t.current.Version, Plan: p, Reason: d.Reason}
	t.pending = true
	return &d
}

// judge keeps the change that is on trial, or rolls it back. It goes by the better of two windows,
// since keys are still being written back in the first one after a change.
func (t *Tuner) judge(last, w *window) *Decision {
	trial := t.trial
	trial.windows++
	gain := 1 - min(last.latency(), w.latency())/trial.before.latency()
	switch {
	case !w.isLike(trial.before):
		t.trial = nil
	case gain >= -tolerance:
		t.trial = nil
		if gain < θ && len(t.current.Plan.Hot) > len(trial.from.Hot) {
			t.bans.add(moreHotKeys, t.round+banTime, w)
		}
	case trial.windows > 1:
		for _, c := range changesBetween(trial.from, t.current.Plan) {
			t.bans.add(c, t.round+banTime, w)
		}
		t.trial = nil
		reason := fmt.Sprintf("rolled back: the last change raised the mean latency by %.0f%%", -100*gain)
		return t.advise(trial.from, Decision{Reason: reason, IsRollback: true})
	}
	return nil
}
