package proxy

import (
	"slices"
	"time"

	"github.com/manx-proxy/manx/selector"
)

// Attempt is one send of a request to one replica.
type Attempt struct {
	dispatcher *Dispatcher
	call       *Call
	replica    *Replica
	sentAt     time.Duration
	isHedge    bool
	isRepeat   bool
}

// Replica returns where the attempt goes.
func (a Attempt) Replica() *Replica { return a.replica }

// IsRepeat reports whether a write may be applied by an earlier attempt too.
func (a Attempt) IsRepeat() bool { return a.isRepeat }

// Outcome is how an attempt ended. It decides whether another replica is tried.
type Outcome uint8

// The outcomes.
const (
	// Served is a success.
	Served Outcome = iota
	// Rejected is the client's own error, such as bad syntax.
	Rejected
	// Failed is a replica's error that another would not mend.
	Failed
	// Faulted is a replica's error that another may not have. The request may have been applied.
	Faulted
	// Declined is a replica's error from before it applied anything.
	Declined
	// Unavailable is like Declined, but blames the cluster. One more replica is asked.
	Unavailable
	// Lost means that the request was sent and no answer came.
	Lost
	// Unsent means that the request never left, as its connection filled up or broke just then.
	// The replica may be tried again.
	Unsent
	// RejectedHere is like Rejected, but another replica may accept the request, as one that still knows a token.
	RejectedHere
)

// Result is the end of an attempt.
type Result struct {
	Outcome Outcome
	// Reply is what the client gets if this attempt is the last word. It is borrowed for the call
	// of End, and nil for Lost and Unsent.
	Reply []byte
	// Feedback is what the replica said of itself.
	Feedback selector.Feedback
}

// End is the one path by which every attempt ends. The request may be released before it returns.
func (a Attempt) End(result Result, b *Batch) {
	a.end(result.Outcome, answer{bytes: result.Reply}, result.Feedback, b)
}

func (a Attempt) end(outcome Outcome, answer answer, feedback selector.Feedback, b *Batch) {
	d := a.dispatcher
	c := a.call
	d.mu.Lock()
	now := d.clock.Now()
	d.record(a, outcome, feedback, now)
	c.inFlight--
	if outcome == Unsent {
		c.tried = slices.DeleteFunc(c.tried, func(r *Replica) bool { return r == a.replica })
	}
	next := d.conclude(a, outcome, answer, now)
	d.mu.Unlock()
	next.run(b)
	c.drop()
}

// record lets the replica's score, totals and rate limit learn from an attempt.
func (d *Dispatcher) record(a Attempt, outcome Outcome, feedback selector.Feedback, now time.Duration) {
	took := now - a.sentAt
	sample := selector.Sample{Class: a.call.Class, Outcome: outcome.merit(), Response: took, Feedback: feedback}
	d.selector.Done(&a.replica.stats, sample, now)
	totals := &a.replica.totals
	switch sample.Outcome {
	case selector.Served:
		totals.Served++
		totals.ServedSeconds += took.Seconds()
	case selector.Failed, selector.Lost:
		totals.Faults++
	}
	if outcome == Served && a.call.Usual != nil {
		a.call.Usual.Add(took)
	}
	if outcome == Served && !d.config.NoRateControl {
		a.replica.limit.Replied(a.sentAt, feedback.Service, now)
	} else {
		a.replica.limit.Ended()
	}
}

// conclude decides what follows an attempt: the reply, another attempt, or waiting for one that is under way.
func (d *Dispatcher) conclude(a Attempt, outcome Outcome, answer answer, now time.Duration) step {
	c := a.call
	if c.settled {
		return step{} // the loser of a hedge
	}
	retry := c.mayRetry(outcome)
	c.metUnavailable = c.metUnavailable || outcome == Unavailable
	c.lost = c.lost || outcome == Lost
	// One copy's refusal says that nothing was applied, which is not so if another copy may have been.
	isWrite := c.Class == selector.Write || !c.Repeatable
	hasOtherCopy := isWrite && (c.inFlight > 0 || c.mayBeApplied)
	passOn := step{action: reply, answer: answer, Attempt: a}
	switch {
	case outcome == Served:
		if a.isHedge {
			d.totals.HedgeWins++
		}
		return d.settle(c, passOn, endedWell, now)
	case outcome == Rejected && !hasOtherCopy:
		return d.settle(c, passOn, endedInClientError, now)
	case isWrite && outcome.mayHaveApplied():
		c.mayBeApplied = true
		c.noteError(outcome, answer, a.replica) // even if there is none, so that an earlier refusal goes
	case !c.mayBeApplied && !answer.isEmpty():
		c.noteError(outcome, answer, a.replica)
	}
	switch {
	case c.inFlight > 0: // another attempt may yet succeed
		if outcome == Unsent {
			d.lookAfter(c, 0, now) // there is room for a hedge again
		}
		return step{}
	case outcome == Unsent:
		d.alarms.set(c, now+minRecheck)
		return step{}
	case retry:
		d.alarms.cancel(c)
		return d.advance(c, now)
	default:
		return d.giveUp(c, Unanswered, now)
	}
}

func (c *Call) noteError(outcome Outcome, answer answer, from *Replica) {
	c.isClientError = outcome == RejectedHere
	c.lastError = answer.kept()
	c.lastErrorFrom = from
}

func (o Outcome) mayHaveApplied() bool { return o == Failed || o == Faulted || o == Lost }

// mayRetry holds the rule that nothing that may have been applied is sent twice, unless that does no harm.
func (c *Call) mayRetry(outcome Outcome) bool {
	switch outcome {
	case Unsent, Declined, RejectedHere:
		return true
	case Unavailable:
		return !c.metUnavailable
	case Faulted, Lost:
		return c.Repeatable
	default:
		return false
	}
}

func (o Outcome) merit() selector.Outcome {
	switch o {
	case Served:
		return selector.Served
	case Rejected, RejectedHere, Unsent:
		return selector.Unrelated
	case Lost:
		return selector.Lost
	default:
		return selector.Failed
	}
}
