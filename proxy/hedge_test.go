package proxy

import (
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// warmBench has two replicas that have each answered many reads in a millisecond.
func warmBench() *bench {
	const replicas = 2
	b := newBench(1, replicas)
	for range 200 {
		for range replicas {
			b.submit(true)
		}
		for b.pass(ms); len(b.inFlight) > 0; {
			b.end(0, Served)
		}
	}
	return b
}

func TestSilentReplicaIsHedgedAndTheFirstAnswerWins(t *testing.T) {
	for winner := range 2 {
		b := warmBench()
		read := b.submit(true)
		if b.pass(2 * ms); len(read.sentTo) != 1 {
			t.Fatal("a read was hedged after twice its usual time")
		}
		if b.pass(10 * ms); len(read.sentTo) != 2 || read.sentTo[0] == read.sentTo[1] {
			t.Fatalf("after 12 times its usual time, the read has gone to %v", read.sentTo)
		}
		if b.end(winner, Served); len(read.answers) != 1 || read.released != 0 {
			t.Errorf("with the loser in flight: answers %v, released %d", read.answers, read.released)
		}
		if b.end(0, Served); len(read.answers) != 1 || read.released != 1 {
			t.Errorf("at the end: answers %v, released %d", read.answers, read.released)
		}
	}
}

func TestFailedHedgeDoesNotFailTheRead(t *testing.T) {
	b := warmBench()
	read := b.submit(true)
	b.pass(20 * ms)
	b.end(1, Failed)
	if b.end(0, Served); !slices.Equal(read.answers, []any{Served}) {
		t.Errorf("got %v", read.answers)
	}
}

func TestBusyReplicaIsNotHedged(t *testing.T) {
	b := warmBench()
	var reads []*probe
	for range 200 {
		reads = append(reads, b.submit(true))
	}
	for len(b.inFlight) > 0 { // the last waits 100 times as long as usual, but answers keep coming
		b.pass(ms)
		for _, r := range b.group.replicas {
			if i := slices.IndexFunc(b.inFlight, func(a Attempt) bool { return a.replica == r }); i >= 0 {
				b.end(i, Served)
			}
		}
	}
	if slices.ContainsFunc(reads, func(p *probe) bool { return len(p.sentTo) > 1 }) {
		t.Error("a read was hedged")
	}
}

func TestBudgetCapsHedges(t *testing.T) {
	b, hedges := newBench(1, 2), 0
	const reads = 5000
	for i := range reads {
		read := b.submit(true)
		if b.pass(ms); i%14 == 0 { // 7% of the reads meet silence
			b.pass(2 * time.Second)
		}
		for hedges += len(read.sentTo) - 1; len(b.inFlight) > 0; {
			b.end(0, Served)
		}
		b.pass(time.Second)
	}
	if share := float64(hedges) / reads; share < 0.03 || share > 0.05 {
		t.Errorf("%.3f of the reads were hedged", share)
	}
}

func TestStallFreesEveryReadWhateverTheBudget(t *testing.T) {
	b := warmBench()
	frozen, healthy := b.group.replicas[0], b.group.replicas[1]
	b.reach[healthy] = Soon
	var reads []*probe
	for range 1000 {
		reads = append(reads, b.submit(true))
	}
	b.reach[healthy] = Ready
	serveHealthy := func(d time.Duration) (answered int) {
		for range d / ms {
			b.pass(ms)
			for i, attempt := range slices.Backward(b.inFlight) {
				if attempt.replica == healthy {
					b.end(i, Served)
				}
			}
		}
		return len(slices.DeleteFunc(slices.Clone(reads), func(p *probe) bool { return len(p.answers) == 0 }))
	}
	if answered := serveHealthy(500 * ms); answered > 100 {
		t.Errorf("mere silence got %d reads hedged", answered)
	}
	b.reach[frozen] = Stalled
	if answered := serveHealthy(110 * ms); answered != len(reads) {
		t.Errorf("the stall got %d reads hedged", answered)
	}
}

func TestHedgeGoesToAReplicaThatOnlyOwesStuckWrites(t *testing.T) {
	for _, c := range []struct {
		stuckFor time.Duration
		reach    Reach
		sends    int
	}{{100 * ms, Ready, 1}, {600 * ms, Ready, 2}, {3 * time.Second, Ready, 2}, {3 * time.Second, Stalled, 1}} {
		b := warmBench()
		b.group = NewGroup(b.group.replicas, b.group)
		waiting, blocked := b.group.replicas[0], b.group.replicas[1]
		b.reach[blocked] = Soon
		b.submit(false)
		b.reach[blocked], b.reach[waiting] = Ready, c.reach
		b.pass(c.stuckFor)
		read := b.submit(true)
		if b.pass(100 * ms); len(read.sentTo) != c.sends || read.sentTo[0] != blocked {
			t.Errorf("%+v: the read has gone to %v", c, read.sentTo)
		}
	}
}
