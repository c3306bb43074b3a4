package quorum

import (
	"sync"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
)

const (
	// Between one and two generations of settled keys are remembered.
	generation = 1 << 15
	maxWanted  = 256
	probeEvery = 3 * time.Second
)

// settledKeys remembers in which epoch keys were settled. The paper keeps that in each row, which an
// absent key does not have. To forget one is safe: its reads only take the larger quorum again.
type settledKeys struct {
	mu sync.Mutex
	// Epoch 0 is for a key that has been read and is not settled.
	young, old map[ID]uint64
	wanted     [][]byte
}

func (s *settledKeys) lookUp(id ID) (epoch uint64, isKnown bool) {
	epoch, isKnown = s.young[id]
	if !isKnown {
		epoch, isKnown = s.old[id]
		if isKnown {
			s.put(id, epoch)
		}
	}
	return epoch, isKnown
}

func (s *settledKeys) put(id ID, epoch uint64) {
	if s.young == nil || len(s.young) == generation {
		s.old = s.young
		s.young = map[ID]uint64{}
	}
	s.young[id] = max(s.young[id], epoch)
}

func (s *settledKeys) has(id ID, since uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	epoch, _ := s.lookUp(id)
	return epoch >= max(since, 1)
}

func (s *settledKeys) add(id ID, epoch uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.put(id, epoch)
}

// want asks for a write-back, but not on a key's first read: for one that is never read again it
// would be a loss.
func (s *settledKeys) want(id ID, key []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, isKnown := s.lookUp(id); !isKnown {
		s.put(id, 0)
	} else if len(s.wanted) < maxWanted {
		s.wanted = append(s.wanted, key)
	}
}

func (s *settledKeys) takeWanted() (keys [][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys = s.wanted
	s.wanted = nil
	return keys
}

// repair writes keys back, one at a time so that requests hardly notice, and probes the replicas.
func (t *Table) repair() {
	var probedAt time.Time
	for t.runtime.Sleep(tick) {
		if now := t.runtime.Now(); now.Sub(probedAt) > probeEvery {
			probedAt = now
			t.probe()
		}
		for _, key := range t.settled.takeWanted() {
			if t.missed.Load() == nil {
				t.writeBack(key)
			}
		}
	}
}

func (t *Table) writeBack(key []byte) {
	id := idOf(key)
	l := t.validLease()
	q := l.quorumsOf(id)
	if q.unsettledR <= q.R || t.settled.has(id, q.since) {
		return
	}
	if _, err := t.ask(keyvalue.Request{Key: key}, q.writeBack(), l); isAnswer(err) {
		t.settled.add(id, l.Epoch)
		t.writeBacks.Inc()
	}
}

// probe asks every replica of the key that was missed, or else of a random one.
func (t *Table) probe() {
	l := t.lease.Load()
	missed := t.missed.Load()
	if !t.Adaptive && l.isPlain() {
		t.missed.Store(nil)
		return
	}
	key := []byte{0, byte(256 * t.runtime.Float64())}
	if missed != nil {
		key = *missed
	}
	if _, err := t.ask(keyvalue.Request{Key: key}, everyReplica, l); isAnswer(err) {
		t.missed.CompareAndSwap(missed, nil)
	}
}
