package proxy

import (
	"testing"
	"time"
)

// stall moves the clock while nothing runs, as in a pause of the process, and then lets the timer ring.
func (b *bench) stall(d time.Duration) {
	b.now += d
	b.pass(0)
}

func TestOwnPauseSetsOffNoHedges(t *testing.T) {
	b := newBench(1, 3)
	for range 5000 { // which saves up hedges
		b.submit(true)
		b.pass(time.Millisecond)
		b.end(0, Served)
	}
	for range 100 {
		b.submit(true)
	}
	b.now += 200 * time.Millisecond
	// The answers have been in the sockets all along. One is read before the timer rings, so its replica could
	// take hedges for the others, which still seem silent.
	for len(b.inFlight) > 0 {
		b.end(0, Served)
		b.pass(100 * time.Microsecond)
	}
	if hedges := b.Stats(nil).Hedges; hedges > 0 {
		t.Errorf("%d reads were hedged", hedges)
	}
}

func TestProcessThatKeepsPausingStillHedges(t *testing.T) {
	b := newBench(1, 3)
	p := b.submit(true)
	b.stall(50 * time.Millisecond)
	b.stall(50 * time.Millisecond)
	if len(p.sentTo) != 2 {
		t.Errorf("a read that is never answered has gone to %d replicas", len(p.sentTo))
	}
}
