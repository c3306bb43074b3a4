package quorum

import (
	"errors"
	"testing"
	"time"
	"unsafe"

	"github.com/manx-proxy/manx/keyvalue"
)

var (
	readOne  = Pair{R: 1, W: 3}
	balanced = Pair{R: 2, W: 2}
	writeOne = Pair{R: 3, W: 1}
)

func TestReadThatOutlivesItsLeaseIsRepeatedAtTheNewQuorum(t *testing.T) {
	s := newStage(t, settledAt(readOne))
	s.expect(get, "read ONE")
	s.duringRequest = func() { s.pauseWhileChangedTo(balanced) }
	s.expect(get, "read ONE, read QUORUM")
}

func TestWriteThatOutlivesItsLeaseIsWrittenBackAndNotSentAgain(t *testing.T) {
	s := newStage(t, settledAt(writeOne))
	s.expect(put, "write ONE")
	s.duringRequest = func() { s.pauseWhileChangedTo(balanced) }
	s.expect(put, "write ONE, read ALL") // a majority might miss the one replica that has it
}

func TestWriteThatCannotBeWrittenBackHasAnUnknownOutcome(t *testing.T) {
	s := newStage(t, settledAt(balanced))
	s.duringRequest = func() { s.pauseWhileChangedTo(readOne) }
	s.readErr = keyvalue.ErrUnavailable
	if _, err := s.table.Do(put); !errors.Is(err, keyvalue.ErrUnknown) || errors.Is(err, keyvalue.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func TestRequestsWaitForEveryReplicaWithoutALease(t *testing.T) {
	s := newStage(t, settledAt(balanced))
	s.configErr = keyvalue.ErrUnavailable
	s.Sleep(leaseTime)
	s.expect(get, "read ALL")
	s.expect(put, "write ALL")
}

func TestQuorumsForAnotherNumberOfReplicasAreNotUsed(t *testing.T) {
	for _, p := range []Pair{readOne, writeOne} {
		s := newStage(t, settledAt(p))
		s.replicas = 5
		s.table.renew()
		s.expect(get, "read ALL")
		s.expect(put, "write ALL")
		if c, _ := s.step(); c.target().Tail != balanced {
			t.Errorf("the table does not retreat from %v: %+v", p, c)
		}
	}
}

// withClocksApart returns the time after the wall clock and the monotonic one have each moved on by their own amount.
// The time package has no way to make one, so this edits the monotonic reading, and checks the outcome.
func withClocksApart(t *testing.T, from time.Time, wall, monotonic time.Duration) time.Time {
	t.Helper()
	type layout struct {
		_         uint64
		monotonic time.Duration
	}
	to := from.Add(wall)
	(*layout)(unsafe.Pointer(&to)).monotonic += monotonic - wall
	if to.Sub(from) != monotonic || to.Round(0).Sub(from) != wall {
		t.Fatal("time.Time has another layout than this test expects")
	}
	return to
}

func TestLeaseEndsByWhicheverClockIsAhead(t *testing.T) {
	for name, c := range map[string]struct {
		wall, monotonic time.Duration
		want            string
	}{
		"both clocks are within it":   {leaseTime - 1, leaseTime - 1, "read ONE"},
		"the machine was suspended":   {leaseTime, time.Millisecond, "read QUORUM"},
		"the wall clock was set back": {-time.Hour, leaseTime, "read QUORUM"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, settledAt(readOne))
			s.store(settledAt(readOne).changedTo(balanced))
			s.now = withClocksApart(t, s.now, c.wall, c.monotonic)
			s.expect(get, c.want)
		})
	}
}

func TestLeaseCountsFromWhenItWasAskedFor(t *testing.T) {
	s := newStage(t, settledAt(readOne))
	s.duringRenewal = func() { s.pauseWhileChangedTo(balanced) }
	s.table.renew()
	s.expect(get, "read QUORUM")
}

func TestLateRenewalDoesNotReplaceANewerOne(t *testing.T) {
	s := newStage(t, settledAt(readOne))
	s.duringRenewal = func() {
		s.store(settledAt(readOne).changedTo(balanced))
		s.pass(time.Millisecond)
	}
	s.table.renew()
	s.expect(get, "read QUORUM")
}

func TestKeyIsReadAtTheOldQuorumUntilItIsSettled(t *testing.T) {
	for name, settle := range map[string]func(*stage){
		"by a write":      func(s *stage) { s.expect(put, "write ALL") },
		"by a write-back": func(s *stage) { s.table.writeBack(theKey) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, settledAt(balanced).changedTo(readOne))
			s.expect(get, "read QUORUM")
			s.expect(get, "read QUORUM") // the first has repaired only two replicas
			s.readErr = keyvalue.ErrUnavailable
			s.table.writeBack(theKey)
			s.readErr = nil
			s.expect(get, "read QUORUM")
			settle(s)
			if last := s.asked[len(s.asked)-1]; last != "write ALL" && last != "read ALL" {
				t.Errorf("the key was settled by a %s", last)
			}
			s.expect(get, "read ONE")

			s.store(s.table.lease.Load().changedTo(balanced).changedTo(readOne))
			s.table.renew()
			s.expect(get, "read QUORUM") // it may have been written to two replicas in between
		})
	}
}

func TestFailedReadDoesNotSettleAKey(t *testing.T) {
	s := newStage(t, settledAt(writeOne).changedTo(balanced))
	s.readErr = keyvalue.ErrUnavailable
	if _, err := s.table.Do(get); !errors.Is(err, keyvalue.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	s.readErr = nil
	s.expect(get, "read ALL")
	s.expect(get, "read QUORUM")
}

func TestWriteSettlesAKeyOnlyForTheEpochInWhichItBegan(t *testing.T) {
	s := newStage(t, settledAt(balanced).changedTo(readOne))
	s.duringRequest = func() {
		s.store(s.table.lease.Load().changedTo(balanced).changedTo(readOne))
		s.pass(leaseTime)
	}
	s.expect(put, "write ALL")
	s.expect(get, "read QUORUM")
}

func TestWriteWaitsForAMajorityUnlessTheSidecarAllowsLess(t *testing.T) {
	s := newStage(t, settledAt(writeOne))
	s.table.MinWrite = 0
	s.expect(put, "write QUORUM")
}

func TestClientsCannotTouchTheConfiguration(t *testing.T) {
	s := newStage(t, settledAt(balanced))
	_, err := s.table.Do(keyvalue.Request{Verb: keyvalue.Put, Key: configKey})
	if !errors.Is(err, keyvalue.ErrInvalid) {
		t.Errorf("got %v", err)
	}
}
