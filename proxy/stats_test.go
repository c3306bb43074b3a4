package proxy

import (
	"maps"
	"slices"
	"testing"
)

func TestStatsCountEachRequestOnce(t *testing.T) {
	b := newBench(1, 3)
	b.submit(true) // is hedged, and the hedge wins
	b.pass(7 * ms)
	b.end(1, Served)
	b.end(0, Served)
	b.submit(false) // is retried
	b.end(0, Declined)
	b.end(0, Rejected)
	b.submit(false)
	b.end(0, Lost)
	b.submit(false)
	b.end(0, Failed)
	b.submit(false) // stays in flight

	s := b.Stats(b.group.replicas)
	got := map[string]uint64{}
	for ending, n := range s.Requests[0] {
		got[Ending(ending).String()] = n
	}
	got["hedges"] = s.Hedges
	got["wins"] = s.HedgeWins
	got["retries"] = s.Retries
	got["in flight"] = uint64(s.InFlight)
	got["within 5 ms"] = s.Latency[0].Buckets()[0.005]
	got["within 10 ms"] = s.Latency[0].Buckets()[0.01]
	for _, r := range s.Replicas {
		got["attempts"] += r.Attempts
		got["faults"] += r.Faults
	}
	want := map[string]uint64{
		"served": 1, "rejected": 1, "unanswered": 1, "failed": 1, "unreachable": 0, "overloaded": 0, "in flight": 1,
		"hedges": 1, "wins": 1, "retries": 1, "within 5 ms": 3, "within 10 ms": 4, "attempts": 7, "faults": 3,
	}
	if !maps.Equal(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
}

func TestRequestsBeyondTheLimitsAreRefusedUnsent(t *testing.T) {
	for name, fill := range map[string]func(*bench){
		"number": func(b *bench) { b.config.MaxInFlight = 1; b.submit(false) },
		"bytes": func(b *bench) {
			huge := &probe{bench: b, Call: Call{Group: b.group, Size: 2 * maxInFlightBytes, Timeout: 1e9}}
			b.Submit(&huge.Call, huge, nil)
		},
	} {
		b := newBench(1, 1)
		fill(b)
		if p := b.submit(false); len(p.sentTo) != 0 || !slices.Equal(p.answers, []any{Overloaded}) {
			t.Errorf("%s: it went to %v and got %v", name, p.sentTo, p.answers)
		}
		b.end(0, Served)
		if len(b.submit(false).sentTo) != 1 {
			t.Errorf("%s: the room has not come back", name)
		}
	}
}
