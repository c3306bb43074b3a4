package kvtable

import (
	"hash/maphash"
	"log/slog"
	"sync"
	"time"
)

const (
	// stampSlots is how many last stamps are kept. Keys that share a slot share their order.
	stampSlots = 1 << 16
	// clockTolerance is how far the clock may step, and a stamp be ahead of it, without a warning.
	clockTolerance = time.Second
	warnAheadEvery = time.Minute
)

// clock returns the time of day, and a time that never steps.
type clock func() (wall time.Time, steady time.Duration)

func systemClock() clock {
	began := time.Now()
	return func() (time.Time, time.Duration) {
		now := time.Now()
		return now.Round(0), now.Sub(began)
	}
}

// stamper gives writes their timestamps. Left to the coordinator, a write that a frozen one held
// would be stamped when it thaws, and undo those acknowledged in the meantime.
type stamper struct {
	now  clock
	log  *slog.Logger
	seed maphash.Seed

	mu   sync.Mutex
	last []int64
	// origin is the time of day at steady time zero. It moves only when the clock steps.
	origin      time.Time
	nextWarning time.Duration
}

func newStamper(now clock, log *slog.Logger) *stamper {
	wall, steady := now()
	return &stamper{
		now:    now,
		log:    log,
		seed:   maphash.MakeSeed(),
		last:   make([]int64, stampSlots),
		origin: wall.Add(-steady),
	}
}

// stamp returns the time in microseconds, or just after the key's last stamp if that is later. With one order
// for all keys, a clock that had once been ahead would put every later write in the future.
func (s *stamper) stamp(key []byte) int64 {
	last := &s.last[maphash.Bytes(s.seed, key)%stampSlots]
	s.mu.Lock()
	defer s.mu.Unlock()
	wall, steady := s.now()
	*last = max(wall.UnixMicro(), *last+1)
	s.checkForStep(wall.Add(-steady))
	s.checkLead(time.UnixMicro(*last).Sub(wall), steady)
	return *last
}

func (s *stamper) checkForStep(origin time.Time) {
	step := origin.Sub(s.origin)
	s.origin = origin
	if step.Abs() > clockTolerance {
		s.log.Warn("the clock has stepped; on Cassandra the latest timestamp wins, so a write that was stamped "+
			"while it was wrong may hide a later one, or be hidden", "step", step.Round(time.Millisecond))
	}
}

func (s *stamper) checkLead(lead, steady time.Duration) {
	if lead > clockTolerance && steady >= s.nextWarning {
		s.nextWarning = steady + warnAheadEvery
		s.log.Warn("a write is stamped in the future, to follow one from when the clock was ahead; "+
			"until then, other clients' writes to its key are lost", "ahead_by", lead.Round(time.Millisecond))
	}
}
