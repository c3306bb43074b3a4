package quorum

import (
	"testing"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
)

// bySlowClock returns how long a lease lasts on a sidecar whose clock loses the tenth that is allowed for.
func bySlowClock(lease time.Duration) time.Duration { return lease * 11 / 10 }

func TestTransitionOutlastsTheLeaseOfASidecarWithASlowClock(t *testing.T) {
	s := newStage(t, settledAt(balanced))
	s.store(settledAt(balanced).begin(Plan{Tail: readOne}, ""))
	// The transition may have been stored just before the reply, so the wait counts from there.
	s.duringRenewal = func() { s.Sleep(time.Second) }
	s.table.renew()
	s.pass(bySlowClock(leaseTime))
	if c, isNew := s.step(); isNew {
		t.Fatalf("it ended while a lease from before may hold: %+v", c)
	}
	s.pass(tick)
	if c, _ := s.step(); c.Next != nil || c.Tail.Pair != readOne {
		t.Errorf("it does not end: %+v", c)
	}
}

func TestFirstChangeOutlastsTheLongLeaseOfATableWithoutAConfiguration(t *testing.T) {
	s := newStage(t, plainConfig(3))
	s.table.Follow(&Advice{Plan: Plan{Tail: readOne}})
	s.pass(bySlowClock(unusedLeaseTime))
	if c, isNew := s.step(); isNew {
		t.Fatalf("it began while a lease from before may hold: %+v", c)
	}
	s.pass(tick)
	if c, _ := s.step(); c.target().Tail != readOne {
		t.Errorf("it does not begin: %+v", c)
	}
}

func TestAdviceIsFollowedOnlyWhenThatIsSafe(t *testing.T) {
	advise := func(s *stage, version uint64, p Pair) { s.table.Follow(&Advice{Version: version, Plan: Plan{Tail: p}}) }
	for name, c := range map[string]struct {
		prepare    func(*stage)
		isFollowed bool
	}{
		"nothing is wrong":        {func(*stage) {}, true},
		"it is for older quorums": {func(s *stage) { advise(s, 1, readOne) }, false},
		"its quorums do not meet": {func(s *stage) { advise(s, 2, Pair{R: 1, W: 2}) }, false},
		"the lease has run out":   {func(s *stage) { s.Sleep(leaseTime) }, false},
		"a replica was missed":    {func(s *stage) { s.table.missed.Store(&theKey) }, false},
	} {
		s := newStage(t, settledAt(balanced))
		advise(s, 2, readOne)
		c.prepare(s)
		if got, isNew := s.step(); isNew != c.isFollowed {
			t.Errorf("when %s, the configuration is %+v", name, got)
		}
	}
}

func TestFailedSweepSettlesNothing(t *testing.T) {
	s := newStage(t, settledAt(writeOne).changedTo(balanced))
	s.scanErr = keyvalue.ErrUnavailable
	if c, _ := s.step(); !c.needsSweep() {
		t.Fatalf("after a scan that failed: %+v", c)
	}
	s.scanErr = nil
	if c, _ := s.step(); !c.isPlain() {
		t.Errorf("after one that succeeded: %+v", c)
	}
}

func TestNoEpochComesAgainAfterTheTableIsTruncated(t *testing.T) {
	s := newStage(t, plainConfig(3))
	var epochs [2]uint64
	for i := range epochs {
		s.stored = nil
		s.pass(time.Second)
		c, _ := s.step()
		epochs[i] = c.Epoch
	}
	if epochs[1] <= epochs[0] {
		t.Errorf("the epochs are %v", epochs)
	}
}
