package proxy

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/manx-proxy/manx/selector"
)

// racks is a bench whose first replica is in the sidecar's rack, and whose other two are not.
type racks struct {
	*bench
	own *Replica
}

func newRacks() racks {
	b := newBench(1, 3)
	for _, r := range b.group.replicas {
		r.SetPlace(selector.InOtherRack)
	}
	b.group.replicas[0].SetPlace(selector.InRack)
	return racks{bench: b, own: b.group.replicas[0]}
}

// shareInRack sends writes one after another, and returns the share of them that stays in the rack.
func (r racks) shareInRack(requests int, takes func(isOwn bool) time.Duration) float64 {
	inRack := 0
	for range requests {
		isOwn := r.submit(false).sentTo[0] == r.own
		if isOwn {
			inRack++
		}
		r.pass(takes(isOwn))
		r.end(0, Served)
	}
	return float64(inRack) / float64(requests)
}

func taking(own, others time.Duration) func(bool) time.Duration {
	return func(isOwn bool) time.Duration {
		if isOwn {
			return own
		}
		return others
	}
}

func TestRackIsPreferredWhileItIsAboutAsGood(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for name, takes := range map[string]func(bool) time.Duration{
		"equal":           taking(time.Millisecond, time.Millisecond),
		"a little slower": taking(13*time.Millisecond, 10*time.Millisecond),
		"noisy":           func(bool) time.Duration { return time.Duration(random.ExpFloat64() * 1e6) },
		"a third of the requests are large": func(bool) time.Duration {
			return []time.Duration{time.Millisecond, time.Millisecond, 30 * time.Millisecond}[random.IntN(3)]
		},
	} {
		// Some must leave, or a replica that turns slow would have nothing to be compared with.
		if share := newRacks().shareInRack(10_000, takes); share < 0.98 || share > 0.995 {
			t.Errorf("%s: %.3f of the requests stay in the rack", name, share)
		}
	}
}

func TestSlowRackIsLeftAtOnceAndComesBack(t *testing.T) {
	r := newRacks()
	healthy := taking(time.Millisecond, time.Millisecond)
	slow := taking(3*time.Millisecond, time.Millisecond)
	r.shareInRack(1000, healthy)
	r.shareInRack(10, slow)
	if share := r.shareInRack(1000, slow); share > 0.02 {
		t.Errorf("the slow replica keeps %.3f of the requests", share)
	}
	r.shareInRack(1000, healthy)
	if share := r.shareInRack(1000, healthy); share < 0.98 {
		t.Errorf("the replica has recovered, and gets %.3f of the requests", share)
	}
}

func TestSilentRackIsLeftAndHedgesIgnoreIt(t *testing.T) {
	r := newRacks()
	r.shareInRack(1000, taking(time.Millisecond, time.Millisecond))
	caught := r.submit(true)
	r.pass(10 * time.Millisecond)
	if len(caught.sentTo) < 2 || caught.sentTo[0] != r.own {
		t.Fatalf("the read went to %d replicas, and first to %s", len(caught.sentTo), caught.sentTo[0].address)
	}
	if r.submit(false).sentTo[0] == r.own {
		t.Error("a write went to the silent replica")
	}
}

func TestFullRackKeepsWhatItCanServe(t *testing.T) {
	const slots, workers, ticks = 8, 64, 1000
	r := newRacks()
	served := map[*Replica]int{}
	for range ticks {
		for len(r.inFlight) < workers {
			r.submit(false)
		}
		r.pass(time.Millisecond)
		for _, replica := range r.group.replicas {
			for range slots {
				if i := slices.IndexFunc(r.inFlight, func(a Attempt) bool { return a.replica == replica }); i >= 0 {
					r.end(i, Served)
					served[replica]++
				}
			}
		}
	}
	for _, replica := range r.group.replicas {
		if busy := float64(served[replica]) / (slots * ticks); busy < 0.9 {
			t.Errorf("replica %s is busy %.2f of the time", replica.address, busy)
		}
	}
}

func TestPartitionsLeaderIgnoresTheRack(t *testing.T) {
	r := newRacks()
	slices.Reverse(r.group.replicas)
	p := &probe{bench: r.bench, Call: Call{Group: r.group, Pinned: true, Timeout: time.Second}}
	r.Submit(&p.Call, p, nil)
	if p.sentTo[0] != r.group.replicas[0] {
		t.Errorf("it went to %s", p.sentTo[0].address)
	}
}

func TestGroupThatCannotBeConnectedToIsPassedOver(t *testing.T) {
	b := newBench(1, 1)
	home := b.group.replicas[0]
	advised := NewReplica("frozen")
	b.reach[advised] = Soon
	b.group = NewGroup([]*Replica{advised}, b.group)
	first := b.submit(false)
	b.pass(passOverAfter / 2)
	if len(first.sentTo) > 0 {
		t.Fatal("the request did not wait for the connection")
	}
	b.pass(passOverAfter)
	for _, p := range []*probe{first, b.submit(false)} {
		if !slices.Equal(p.sentTo, []*Replica{home}) {
			t.Errorf("a request went to %v", p.sentTo)
		}
	}
}
