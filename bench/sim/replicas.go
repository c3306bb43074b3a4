package sim

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/quorum"
)

const (
	hop          = 200 * us
	storeTimeout = 2 * time.Second
)

// replicaSet is a table that behaves like Cassandra's: writes go to every replica, the latest timestamp
// wins, and a read repairs those that it asks. It has neither hints nor anti-entropy.
type replicaSet struct {
	*scheduler
	replicas []*replica
	// loss is the share of writes that miss a replica, and spareLoss that share where the write can do
	// without it. stalls is the share of messages that take seconds.
	loss, spareLoss, stalls float64
	clock                   keyvalue.Version
	// decided is the last value that a compare-and-set agreed on, which may not have been stored yet.
	decided cell
}

type replica struct {
	cells map[string]cell
	// latency is the mean of its exponential response times.
	latency   time.Duration
	downUntil time.Duration
}

// cell has a nil value once it is deleted.
type cell struct {
	timestamp keyvalue.Version
	value     []byte
}

func newReplicaSet(s *scheduler, latencies ...time.Duration) *replicaSet {
	set := &replicaSet{scheduler: s}
	for _, latency := range latencies {
		set.replicas = append(set.replicas, &replica{cells: map[string]cell{}, latency: latency})
	}
	return set
}

func (s *replicaSet) delay(mean time.Duration) time.Duration {
	if s.stalls > 0 && s.random.Float64() < s.stalls {
		mean = 3 * time.Second
	}
	return time.Duration(s.random.ExpFloat64() * float64(mean))
}

// count returns how many replicas a level needs.
func (s *replicaSet) count(level quorum.Level) int {
	switch level {
	case quorum.One:
		return 1
	case quorum.Two:
		return 2
	case quorum.Three:
		return 3
	case quorum.Majority:
		return len(s.replicas)/2 + 1
	default:
		return len(s.replicas)
	}
}

func (s *replicaSet) up() []*replica {
	return slices.DeleteFunc(slices.Clone(s.replicas), func(r *replica) bool { return s.now < r.downUntil })
}

// put sends a cell to some replicas, and reports whether so many took it in time.
func (s *replicaSet) put(key string, c cell, to []*replica, count int) bool {
	acks := make([]time.Duration, 0, len(to))
	spare := len(to) - count
	for _, r := range to {
		chance := s.random.Float64()
		isSpareLost := spare > 0 && chance < s.spareLoss
		if chance < s.loss || isSpareLost {
			spare--
			continue
		}
		roundTrip := s.delay(r.latency)
		acks = append(acks, roundTrip)
		s.after(roundTrip/2, actorFunc(func() {
			if r.cells[key].timestamp < c.timestamp {
				r.cells[key] = c
			}
		}))
	}
	slices.Sort(acks)
	if len(acks) < count || acks[count-1] > storeTimeout {
		s.wait(storeTimeout)
		return false
	}
	s.wait(acks[count-1])
	return true
}

func (s *replicaSet) write(key string, c cell, count int) error {
	up := s.up()
	if len(up) < count {
		return keyvalue.ErrUnavailable
	}
	if !s.put(key, c, up, count) {
		return keyvalue.ErrUnknown
	}
	return nil
}

func (s *replicaSet) read(key string, count int, repairs bool) (latest cell, err error) {
	up := s.up()
	if len(up) < count {
		return cell{}, keyvalue.ErrUnavailable
	}
	s.random.Shuffle(len(up), func(i, j int) { up[i], up[j] = up[j], up[i] })
	asked := up[:count]
	var slowest time.Duration
	for _, r := range asked { // what they hold now is the oldest that they could answer with
		slowest = max(slowest, s.delay(r.latency))
		if r.cells[key].timestamp > latest.timestamp {
			latest = r.cells[key]
		}
	}
	stale := staleAmong(asked, key, latest)
	s.wait(min(slowest, storeTimeout))
	if slowest > storeTimeout {
		return cell{}, keyvalue.ErrUnavailable
	}
	if repairs && !s.repair(key, latest, stale) {
		return cell{}, keyvalue.ErrUnavailable
	}
	return latest, nil
}

// staleAmong returns the replicas whose cell for the key is older than the latest.
func staleAmong(replicas []*replica, key string, latest cell) (stale []*replica) {
	for _, r := range replicas {
		if r.cells[key].timestamp < latest.timestamp {
			stale = append(stale, r)
		}
	}
	return stale
}

// repair sends the latest cell to the stale replicas, and reports whether all took it in time.
func (s *replicaSet) repair(key string, latest cell, stale []*replica) bool {
	return len(stale) == 0 || s.put(key, latest, stale, len(stale))
}

// latestFrom returns the latest cell on any replica, for each key from the given one on.
func (s *replicaSet) latestFrom(from string) map[string]cell {
	latest := map[string]cell{}
	for _, r := range s.replicas {
		for key, c := range r.cells {
			if key >= from && c.timestamp > latest[key].timestamp {
				latest[key] = c
			}
		}
	}
	return latest
}

func (s *replicaSet) stamp(value []byte) cell {
	s.clock++
	return cell{timestamp: s.clock, value: value}
}

// link is one host's way to the replicas, and a quorum.Store. A response's version is the timestamp
// of the write, or delete, that it tells of.
type link struct {
	set  *replicaSet
	host *host
}

func (l link) Replicas() int { return len(l.set.replicas) }

// atCoordinator runs a request there, with a network hop before and after it.
func (l link) atCoordinator(request func() error) error {
	l.set.wait(l.set.delay(hop))
	if !l.host.isAlive() || l.set.now < l.host.cutUntil {
		l.set.wait(storeTimeout)
		return keyvalue.ErrUnavailable
	}
	err := request()
	l.set.wait(l.set.delay(hop))
	return err
}

func (l link) Do(op keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	return l.do(op, level, true)
}

func (l link) do(op keyvalue.Request, level quorum.Level, repairs bool) (keyvalue.Response, error) {
	var c cell
	err := l.atCoordinator(func() (err error) {
		if op.Verb != keyvalue.Get {
			c = l.set.stamp(op.Value)
			return l.set.write(string(op.Key), c, l.set.count(level))
		}
		c, err = l.set.read(string(op.Key), l.set.count(level), repairs)
		if err == nil && c.value == nil {
			err = keyvalue.ErrNotFound
		}
		return err
	})
	if op.Verb != keyvalue.Get {
		c.value = nil
	}
	return keyvalue.Response{Value: c.value, Version: c.timestamp}, err
}

// Swap, like Paxos, also stores what an earlier one decided.
func (l link) Swap(key, old, value []byte) (swapped bool, err error) {
	err = l.atCoordinator(func() error {
		swapped = bytes.Equal(l.set.decided.value, old)
		if swapped {
			l.set.decided = l.set.stamp(value)
		}
		return l.set.write(string(key), l.set.decided, l.set.count(quorum.Majority))
	})
	return swapped && err == nil, err
}

// Scan reads a page in one round, and then repairs its keys in turn.
func (l link) Scan(from []byte) (next []byte, err error) {
	err = l.atCoordinator(func() error {
		const page = 32
		all := l.set.replicas
		latest := l.set.latestFrom(string(from))
		if _, err := l.set.read(string(from), len(all), false); err != nil {
			return err
		}
		for i, key := range slices.Sorted(maps.Keys(latest)) {
			if i == page {
				next = []byte(key)
				break
			}
			stale := staleAmong(all, key, latest[key])
			if !l.set.repair(key, latest[key], stale) {
				return keyvalue.ErrUnavailable
			}
		}
		return nil
	})
	return next, err
}
