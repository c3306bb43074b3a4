package selector

import (
	"math"
	"time"
)

const (
	// assumedClients stands in for n, which a client cannot know by itself.
	assumedClients = 2
	// fadeTime is how long an unused replica's score takes to fall to 1/e.
	fadeTime = 300 * time.Millisecond
	// warmAfter is how many answers a new or restarted replica gives before it is trusted in full.
	warmAfter = 8
)

// c3 is the paper's scoring function Ψ, for which lowest wins:
//
//	R   the response time that this client sees
//	S   the service time at the replica (the paper's 1/μ)
//	os  this client's outstanding requests
//	n   the number of clients
//	q   the replica's queue
func c3(R, S, os, n, q float64) float64 {
	queue := 1 + os*n + q
	return R - S + queue*queue*queue*S
}

// score feeds c3 with what is known of a replica.
func (s *Selector) score(r *Replica, class Class, now time.Duration) float64 {
	m := &r.measured[class]
	response := m.response
	if response == 0 {
		response = s.typical[class]
	}
	// Nothing but a request can show that an avoided replica has recovered. So its measurements
	// fade until it gets one, and count in full again while that one is under way.
	response *= m.freshness(now)
	// A replica that has owed an answer for some time will not answer faster than that.
	response = max(response, float64(r.silence(now)))

	// Each request to a cold replica counts as several.
	caution := float64(warmAfter+1) / float64(r.warmth+1)
	return c3(response, response, float64(r.outstanding)*caution, assumedClients, 0)
}

func fade(age time.Duration) float64 { return math.Exp(-float64(age) / float64(fadeTime)) }
