package proxy

import (
	"slices"
	"testing"
	"time"
)

func (b *bench) submitPinned(partition uint64) *probe {
	p := &probe{bench: b, Call: Call{Group: b.group, Pinned: true, Partition: partition, Timeout: 10 * time.Second}}
	b.Submit(&p.Call, p, nil)
	return p
}

func TestCallsOnOnePartitionTakeTurns(t *testing.T) {
	b := newBench(1, 3)
	first := b.submitPinned(1)
	second := b.submitPinned(1)
	third := b.submitPinned(1)
	other := b.submitPinned(2)
	expect := func(want ...int) {
		t.Helper()
		got := []int{len(first.sentTo), len(second.sentTo), len(third.sentTo), len(other.sentTo)}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v sends, want %v", got, want)
		}
	}
	b.pass(100 * ms)
	expect(1, 0, 0, 1)
	b.end(0, Lost)
	b.pass(0)
	expect(1, 1, 0, 1)
	b.pass(maxTurnWait) // a call that is stuck holds up the next only so long
	expect(1, 1, 1, 1)
	for len(b.inFlight) > 0 {
		b.end(0, Served)
	}
	if len(b.turns) > 0 {
		t.Error("a queue is left")
	}
}

func TestCallsThatCrossRegionsWaitLongerForTheirTurn(t *testing.T) {
	const takes = 400 * time.Millisecond
	b := newBench(1, 1)
	b.submitPinned(1)
	b.pass(takes)
	b.end(0, Failed)
	for range 5 {
		b.submitPinned(1)
	}
	for range 5 {
		b.pass(takes)
		if len(b.inFlight) != 1 {
			t.Fatalf("%d calls are under way at once", len(b.inFlight))
		}
		b.end(0, Served)
	}
}

func TestPinnedCallGoesToTheFirstLiveReplica(t *testing.T) {
	b := newBench(1, 3)
	site := b.group.replicas[:2]
	local := b.group.replicas[2:]
	b.group = NewGroup(site, NewGroup(local, nil))
	expect := func(want *Replica, why string) {
		t.Helper()
		if got := b.submitPinned(0).sentTo[0]; got != want {
			t.Fatalf("%s, it went to %s", why, got.address)
		}
	}
	for range 10 {
		expect(site[0], "however busy the first is")
	}
	b.pass(passOverAfter)
	expect(site[1], "with the first silent")
	b.reach[site[1]] = Down
	expect(local[0], "with the whole site gone")
}
