package selector

import "time"

// View is what a selector makes of a replica, for the class of request that it was last sent.
type View struct {
	// Score leaves out fading and the outstanding requests, which make it leap from one moment to the next.
	Score       time.Duration
	Outstanding int
	// Silence is zero unless it has been quiet for long enough to be hedged.
	Silence time.Duration
	// Queue and Service are averages of its feedback. These three are zero if the replica gives none.
	Queue                float64
	Service, FeedbackAge time.Duration
}

// View returns what the selector makes of r, for display. It changes nothing.
func (s *Selector) View(r *Replica, now time.Duration) View {
	m := &r.measured[r.lastClass]
	R, S, q := s.terms(r, basisFor([]*Replica{r}, r.lastClass, now))
	overdue := r.overdue(R, now)
	const longest = 1e18 // fits a Duration
	score := min(Score(R+overdue, S+overdue, 0, 0, q), longest)
	v := View{Score: time.Duration(score), Outstanding: r.outstanding}
	if s.UntilSilent(r, r.lastClass, now) == 0 {
		v.Silence = r.Silence(now)
	}
	if !r.isStock && r.informedAt > 0 {
		v.Queue = m.queue
		v.Service = time.Duration(m.service)
		v.FeedbackAge = now - r.informedAt
	}
	return v
}
