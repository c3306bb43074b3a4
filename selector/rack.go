package selector

import (
	"math"
	"time"
)

// Place is where a replica is, seen from the client's rack.
type Place uint8

// The places.
const (
	// Unplaced is any replica of a client without a rack, and any in another data center.
	Unplaced Place = iota
	InRack
	InOtherRack
)

// A replica in the client's rack is preferred for as many requests at a time as it has room for. The room is
// learned as TCP learns a window: a round of late answers halves it, and three timely rounds double it. So a replica
// that is full keeps what it can serve in time, and one that is slow loses all preference within nine rounds.
const (
	maxRoom        = 256
	timelyToDouble = 3
	// maxHalvings is more than leaves no room, so that one lucky answer does not bring it back.
	maxHalvings = 10

	// An answer is late if it takes this many times as long as seven in eight of the other racks' answers.
	// Among equal replicas, that is too rare to shrink the room, whatever the mix of requests.
	lateFactor = 1.5
	// At least one request in compareEvery leaves the rack, to keep that comparison current.
	compareEvery = 100
)

// yardstick holds the latest response times of the other racks, for one class of request.
type yardstick struct {
	responses [32]time.Duration
	added     int
	// sentInRack counts the requests since the last one that left the rack.
	sentInRack int
}

func (y *yardstick) add(response time.Duration) {
	y.responses[y.added%len(y.responses)] = response
	y.added++
}

// isDue reports whether the next request should leave the rack. The first few come sooner.
func (y *yardstick) isDue() bool {
	const doublings = 7 // enough to pass compareEvery
	return y.sentInRack >= min(1<<min(y.added, doublings), compareEvery-1)
}

func (y *yardstick) isLate(response time.Duration) bool {
	known := y.responses[:min(y.added, len(y.responses))]
	fast := time.Duration(float64(response) / lateFactor)
	slower := 0
	for _, other := range known {
		if other >= fast {
			slower++
		}
	}
	return len(known) > 0 && 8*slower <= len(known)
}

// SetPlace says where the replica is, for [Selector.BestByRack].
func (r *Replica) SetPlace(p Place) { r.place = p }

// BestByRack is [Selector.Best] with a preference for the replicas [InRack], unless they are slow, silent or full.
func (s *Selector) BestByRack(candidates []*Replica, class Class, now time.Duration) int {
	wanted := InRack
	if s.otherRacks[class].isDue() {
		wanted = InOtherRack
	}
	best := s.bestOf(candidates, class, now, func(r *Replica) bool {
		return r.place == wanted && r.hasRoom(class) && s.UntilSilent(r, class, now) > 0
	})
	if best < 0 {
		return s.Best(candidates, class, now)
	}
	return best
}

func (r *Replica) hasRoom(class Class) bool {
	return float64(r.owed()+1) <= maxRoom*math.Exp2(-r.measured[class].halvings)
}

func (s *Selector) noteSendByRack(r *Replica, class Class) {
	switch r.place {
	case InRack:
		s.otherRacks[class].sentInRack++
	case InOtherRack:
		s.otherRacks[class].sentInRack = 0
	case Unplaced:
	}
}

// compareRacks adds a sample from another rack to the yardstick, and measures one from this rack against it.
func (s *Selector) compareRacks(r *Replica, sample Sample) {
	others := &s.otherRacks[sample.Class]
	m := &r.measured[sample.Class]
	shareOfRound := 1 / float64(r.owed()+1)
	switch {
	case r.place == InOtherRack && sample.Outcome == Served:
		others.add(sample.Response)
	case r.place != InRack, sample.Outcome == Unrelated:
	case sample.Outcome != Served, others.isLate(sample.Response):
		m.halvings = min(m.halvings+shareOfRound, maxHalvings)
	default:
		m.halvings = max(m.halvings-shareOfRound/timelyToDouble, 0)
	}
}
