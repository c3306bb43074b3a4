package selector

import "time"

const (
	// newestWeight is the share of the newest sample in a replica's averages, as C3's authors set it.
	newestWeight = 0.9
	// typicalWeight is the same for the average over all replicas.
	typicalWeight = 0.02
	// A failure counts as an answer this many times slower than usual, up to maxPenalty.
	failurePenalty = 10
	maxPenalty     = 10 * time.Second
	// coldAfter is how long a replica may go unused before it could have restarted unnoticed.
	coldAfter = 30 * time.Second
)

// Replica is what a selector knows of one replica. The zero value is a new replica.
type Replica struct {
	measured    [classes]measurement
	outstanding int
	// quietSince is when the replica last answered, or began to owe an answer if that was later.
	quietSince time.Duration
	warmth     int
	lastSend   uint64
}

// measurement is a replica's record for one class of request.
type measurement struct {
	response  float64 // nanoseconds; zero before the first sample
	sampledAt time.Duration
	used      bool
	usedAt    time.Duration // the last send or sample
}

func (m *measurement) freshness(now time.Duration) float64 {
	if !m.used {
		return 0
	}
	return fade(now - m.usedAt)
}

func (m *measurement) set(response float64, now time.Duration) {
	*m = measurement{response: response, sampledAt: now, used: true, usedAt: now}
}

// silence is how long the replica has owed an answer without giving any.
func (r *Replica) silence(now time.Duration) time.Duration {
	if r.outstanding == 0 {
		return 0
	}
	return now - r.quietSince
}

// Outcome is how a request ended, as far as its replica's merit goes.
type Outcome uint8

// The outcomes.
const (
	// Served means that the replica did the work.
	Served Outcome = iota
	// Failed means that the replica answered with an error of its own.
	Failed
	// Lost means that no answer came.
	Lost
	// Unrelated means that the end says nothing of the replica, as with a client's syntax error.
	Unrelated
)

// Sample is the end of one request.
type Sample struct {
	Class   Class
	Outcome Outcome
	// Response is the time since the request was sent.
	Response time.Duration
}

// Sent records that a request is on its way to r. Exactly one call of Done must follow.
func (s *Selector) Sent(r *Replica, class Class, now time.Duration) {
	if r.outstanding == 0 {
		if now-r.quietSince > coldAfter {
			r.warmth = 0
		}
		r.quietSince = now
	}
	r.outstanding++
	s.sends++
	r.lastSend = s.sends
	r.measured[class].used, r.measured[class].usedAt = true, now
}

// Done records the end of a request to r.
func (s *Selector) Done(r *Replica, sample Sample, now time.Duration) {
	r.outstanding--
	if sample.Outcome != Lost {
		r.quietSince = now
	}
	m, typical := &r.measured[sample.Class], &s.typical[sample.Class]
	response := float64(max(sample.Response, 1))
	switch sample.Outcome {
	case Served:
		*typical += typicalWeight * (response - *typical)
		if m.response > 0 {
			response += (1 - newestWeight) * fade(now-m.sampledAt) * (m.response - response)
		}
		m.set(response, now)
		r.warmth = min(r.warmth+1, warmAfter)
	case Failed, Lost:
		// However fast it came, an error must not make the replica look better.
		penalty := min(failurePenalty*max(m.response, *typical), float64(maxPenalty))
		m.set(max(response, m.response, penalty), now)
		r.warmth = 0
	case Unrelated:
	}
}

// Unreachable records that r cannot be connected to, so that it starts cautiously when it returns.
func (s *Selector) Unreachable(r *Replica) { r.warmth = 0 }
