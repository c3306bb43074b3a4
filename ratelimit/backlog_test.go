package ratelimit

import (
	"testing"
	"time"
)

// serve takes up to tokens requests that are not in the blocked group, and spells what happened.
func serve(b *Backlog[byte, string], now time.Duration, tokens int, blocked byte) (log string) {
	b.Serve(now, func(request string) bool {
		if tokens == 0 || request[0] == blocked {
			return false
		}
		tokens--
		log += request + " "
		return true
	}, func(request string) { log += "expired:" + request + " " })
	return log
}

func TestGroupsAreServedInTurnAndEachInOrder(t *testing.T) {
	b := NewBacklog[byte, string](100, time.Second)
	for _, request := range []string{"a1", "a2", "a3", "a4", "a5", "b1", "b2", "c1", "c2"} {
		b.Push(request[0], request, 1, 0)
	}
	for _, step := range []struct {
		tokens  int
		blocked byte
		want    string
	}{
		{1, 0, "a1 "},
		{1, 0, "b1 "}, // the turn carries over
		{3, 'c', "a2 b2 a3 "},
		{9, 0, "c1 a4 c2 a5 "}, // a blocked group has kept its place
	} {
		if got := serve(b, 0, step.tokens, step.blocked); got != step.want {
			t.Fatalf("got %q, want %q", got, step.want)
		}
	}
	if !b.IsEmpty() {
		t.Error("something is left")
	}
}

func TestBurstMayWaitLongerUnlessItTurnsOutToLast(t *testing.T) {
	for lasts, want := range map[time.Duration]string{burstTime: "a1 ", burstTime + ms: "expired:a1 expired:a2 b1 "} {
		b := NewBacklog[byte, string](100, time.Second)
		b.Push('a', "a1", 1, 0)
		b.Push('a', "a2", 1, 2*time.Second)
		b.Push('b', "b1", 1, lasts)
		if got := serve(b, lasts, 1, 0); got != want {
			t.Errorf("after %v: got %q, want %q", lasts, got, want)
		}
		serve(b, lasts+burstWait, 0, 0)
		if !b.IsEmpty() {
			t.Error("something waits beyond the longest wait")
		}
	}
}

func TestBacklogIsBoundedInBytesAndTime(t *testing.T) {
	b := NewBacklog[byte, string](100, time.Second)
	b.firstPush = -time.Minute
	b.lastPush = 0 // the overload has lasted
	for _, push := range []struct {
		request string
		size    int
		at      time.Duration
		want    bool
	}{
		{"a1", 60, 0, true},
		{"b1", 41, 0, false},
		{"a2", 1, 400 * ms, true},
		{"a3", 1, 600 * ms, false}, // its queue is not moving
		{"b2", 39, 600 * ms, true},
	} {
		if got := b.Push(push.request[0], push.request, push.size, push.at); got != push.want {
			t.Errorf("pushing %s: got %v", push.request, got)
		}
	}
	const want = "expired:a1 a2 "
	if got := serve(b, time.Second, 1, 0); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if !b.Push('c', "c1", 61, time.Second) {
		t.Error("the bytes of requests that have left still count")
	}
}
