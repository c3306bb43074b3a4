package proxy

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// bench is a dispatcher on a clock that the test moves, with replicas that the test plays.
type bench struct {
	*Dispatcher
	group    *Group
	reach    map[*Replica]Reach
	inFlight []Attempt

	now, wakeAt time.Duration
	ring        func()
}

func newBench(seed uint64, replicas int) *bench {
	b := &bench{group: &Group{}, reach: map[*Replica]Reach{}}
	b.Dispatcher = NewDispatcher(Config{Clock: b, Random: rand.New(rand.NewPCG(seed, 0))})
	for i := range replicas {
		b.group.replicas = append(b.group.replicas, NewReplica(fmt.Sprint(i)))
	}
	return b
}

func (b *bench) Now() time.Duration { return b.now }
func (b *bench) Cancel()            { b.ring = nil }
func (b *bench) WakeAt(t time.Duration, wake func()) {
	b.wakeAt = t
	b.ring = wake
}

func (b *bench) pass(d time.Duration) {
	end := b.now + d
	for b.ring != nil && b.wakeAt <= end {
		ring := b.ring
		b.now = max(b.now, b.wakeAt)
		b.ring = nil
		ring()
	}
	b.now = end
}

// end ends the i-th attempt in flight. Its reply is the number of the outcome.
func (b *bench) end(i int, outcome Outcome) {
	a := b.inFlight[i]
	b.inFlight = slices.Delete(b.inFlight, i, i+1)
	result := Result{Outcome: outcome}
	if outcome != Lost && outcome != Unsent {
		result.Reply = []byte{byte(outcome)}
	}
	p := a.call.request.(*probe)
	p.outcomes = append(p.outcomes, outcome)
	a.End(result, nil)
}

// probe is a request that notes what is done with it.
type probe struct {
	Call
	bench     *bench
	abandoned bool
	sentTo    []*Replica
	outcomes  []Outcome
	// answers holds an Outcome for each reply, and a Failure for each failure.
	answers  []any
	released int
}

func (b *bench) submit(repeatable bool) *probe {
	p := &probe{bench: b, Call: Call{Group: b.group, Size: 1000, Timeout: 10 * time.Second}}
	p.Repeatable = repeatable
	p.Hedgeable = repeatable
	b.Submit(&p.Call, p, nil)
	return p
}

func (p *probe) Reach(r *Replica) Reach { return p.bench.reach[r] }
func (p *probe) Abandoned() bool        { return p.abandoned }
func (p *probe) Release()               { p.released++ }

func (p *probe) Send(a Attempt, _ *Batch) {
	p.sentTo = append(p.sentTo, a.Replica())
	p.bench.inFlight = append(p.bench.inFlight, a)
}

func (p *probe) Reply(reply []byte, _ *Replica, _ *Batch) {
	p.answers = append(p.answers, Outcome(reply[0]))
}
func (p *probe) Fail(f Failure, _ *Batch) { p.answers = append(p.answers, f) }

func mayHaveApplied(o Outcome) bool { return o != Unsent && o != Declined && o != Unavailable }

func TestEveryRequestGetsOneReplyAndNoWriteIsRepeated(t *testing.T) {
	for seed := range uint64(300) {
		b := newBench(seed, 5)
		random := rand.New(rand.NewPCG(seed, 1))
		var probes []*probe
		for range 300 {
			event := random.IntN(10)
			switch {
			case event < 3:
				probes = append(probes, b.submit(random.IntN(2) == 0))
			case event < 4:
				b.reach[b.group.replicas[random.IntN(5)]] = Reach(random.IntN(3))
			case event < 5:
				b.pass(time.Duration(random.ExpFloat64() * float64(20*time.Millisecond)))
			case len(b.inFlight) > 0:
				b.end(random.IntN(len(b.inFlight)), Outcome(max(0, random.IntN(12)-4)))
			}
		}
		for b.pass(time.Minute); len(b.inFlight) > 0; b.pass(time.Minute) {
			b.end(0, Lost)
		}
		for _, p := range probes {
			if len(p.answers) != 1 || p.released != 1 || p.holds.Load() != 0 {
				t.Fatalf("seed %d: answers %v and %d releases after %v", seed, p.answers, p.released, p.outcomes)
			}
			applied := slices.IndexFunc(p.outcomes, mayHaveApplied)
			if p.Repeatable || applied < 0 {
				continue
			}
			want := p.outcomes[applied]
			isReported := p.answers[0] == want || (want == Lost && p.answers[0] == Unanswered)
			if applied != len(p.sentTo)-1 || !isReported {
				t.Fatalf("seed %d: a write went through %v and was answered %v", seed, p.outcomes, p.answers[0])
			}
		}
	}
}

// An outcome that went unrecorded would leave its replica looking busy, and never chosen again.
func TestEveryOutcomeIsRecorded(t *testing.T) {
	for outcome := range Unsent + 1 {
		b := newBench(1, 2)
		first := b.submit(false).sentTo[0]
		b.end(0, outcome)
		for b.pass(minRecheck); len(b.inFlight) > 0; {
			b.end(0, Served)
		}
		b.pass(time.Minute)
		chosen := false
		for range 100 {
			chosen = b.submit(false).sentTo[0] == first || chosen
			b.pass(time.Millisecond)
			b.end(0, Served)
			b.pass(time.Second)
		}
		if !chosen {
			t.Errorf("after outcome %d, the replica was never chosen again", outcome)
		}
	}
}

func TestUnsentRequestMayGoToTheSameReplica(t *testing.T) {
	b := newBench(1, 1)
	write := b.submit(false)
	b.end(0, Unsent)
	b.pass(minRecheck)
	if len(write.sentTo) != 2 {
		t.Errorf("it got %v", write.answers)
	}
}

func TestRequestsThatWaitForAConnectionAreBoundedInBytes(t *testing.T) {
	b := newBench(1, 1)
	b.reach[b.group.replicas[0]] = Soon
	for b.parkedBytes+1000 <= maxParkedBytes {
		b.submit(false)
	}
	if last := b.submit(false); !slices.Equal(last.answers, []any{Overloaded}) {
		t.Errorf("the request beyond the bound got %v", last.answers)
	}
	b.reach[b.group.replicas[0]] = Ready
	b.pass(maxRecheck)
	if b.parkedBytes != 0 {
		t.Errorf("%d bytes still count", b.parkedBytes)
	}
}

func TestRequestWaitsForAConnection(t *testing.T) {
	b := newBench(1, 1)
	b.reach[b.group.replicas[0]] = Soon
	expired := b.submit(false)
	b.pass(9 * time.Second)
	patient := b.submit(false)
	gone := b.submit(false)
	b.pass(2 * time.Second)
	gone.abandoned = true
	b.reach[b.group.replicas[0]] = Ready
	b.pass(maxRecheck)
	if len(patient.sentTo) != 1 || len(gone.sentTo)+len(expired.sentTo) != 0 {
		t.Errorf("sends: patient %d, gone %d, expired %d; want 1, 0, 0",
			len(patient.sentTo), len(gone.sentTo), len(expired.sentTo))
	}
	if !slices.Equal(expired.answers, []any{Unreachable}) {
		t.Errorf("the expired request got %v", expired.answers)
	}
}
