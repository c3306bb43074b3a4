package selector

import "time"

// View is what a selector makes of a replica, for the class of request that it was last sent.
type View struct {
	Score, Response time.Duration
	Outstanding     int
	// Silence is zero unless it has been quiet for long enough to be hedged.
	Silence time.Duration
	// Feedback is averaged, and zero if the replica gives none.
	Queue                float64
	Service, FeedbackAge time.Duration
}

// View changes nothing.
func (s *Selector) View(r *Replica, now time.Duration) View {
	m := &r.measured[r.lastClass]
	score := s.score(r, basisFor([]*Replica{r}, r.lastClass, now))
	v := View{Score: time.Duration(min(score, 1e18)), Response: time.Duration(m.response), Outstanding: r.outstanding}
	if s.UntilSilent(r, r.lastClass, now) == 0 {
		v.Silence = r.Silence(now)
	}
	if !r.isStock && r.informedAt > 0 {
		v.Queue, v.Service, v.FeedbackAge = m.queue, time.Duration(m.service), now-r.informedAt
	}
	return v
}
