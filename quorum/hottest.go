package quorum

import (
	"bytes"
	"cmp"
	"container/heap"
	"slices"
)

// Usage counts strong operations, and the bytes of their values.
type Usage struct {
	Reads  float64 `json:"reads"`
	Writes float64 `json:"writes"`
	Bytes  float64 `json:"bytes"`
}

func (u Usage) operations() float64 { return u.Reads + u.Writes }

func (u Usage) writeShare() float64 { return u.Writes / max(u.operations(), 1) }

func (u *Usage) add(other Usage, sign float64) {
	u.Reads = max(0, u.Reads+sign*other.Reads)
	u.Writes = max(0, u.Writes+sign*other.Writes)
	u.Bytes = max(0, u.Bytes+sign*other.Bytes)
}

// KeyUsage is the usage of one key.
type KeyUsage struct {
	ID ID `json:"id"`
	Usage
}

// spaceSaving finds the most frequent keys with a fixed number of counters (Metwally, Agrawal and
// El Abbadi, 2005). Any key with more than a 1/size share of the operations has one.
type spaceSaving struct {
	counters []counter
	places   map[ID]int
}

type counter struct {
	// KeyUsage is the usage since the key got this counter. count adds that of the keys that had it before.
	KeyUsage
	count float64
}

func (s *spaceSaving) add(k KeyUsage, size int) {
	if s.places == nil {
		s.places = make(map[ID]int, size)
	}
	place, isCounted := s.places[k.ID]
	switch {
	case isCounted:
	case len(s.counters) < size:
		place = len(s.counters)
		s.counters = append(s.counters, counter{KeyUsage: KeyUsage{ID: k.ID}})
	default: // the least frequent key is at the top of the heap
		delete(s.places, s.counters[0].ID)
		s.counters[0].KeyUsage = KeyUsage{ID: k.ID}
	}
	s.places[k.ID] = place
	s.counters[place].add(k.Usage, 1)
	s.counters[place].count += k.operations()
	heap.Fix(s, place)
}

// top returns up to k keys, hottest first.
func (s *spaceSaving) top(k int) []KeyUsage {
	keys := make([]KeyUsage, len(s.counters))
	for i, c := range s.counters {
		keys[i] = c.KeyUsage
	}
	slices.SortFunc(keys, func(a, b KeyUsage) int {
		return cmp.Or(cmp.Compare(b.operations(), a.operations()), bytes.Compare(a.ID[:], b.ID[:]))
	})
	return keys[:min(k, len(keys))]
}

func (s *spaceSaving) Len() int           { return len(s.counters) }
func (s *spaceSaving) Less(i, j int) bool { return s.counters[i].count < s.counters[j].count }
func (s *spaceSaving) Push(any)           { panic("counters are only ever fixed") }
func (s *spaceSaving) Pop() any           { panic("counters are only ever fixed") }

func (s *spaceSaving) Swap(i, j int) {
	s.counters[i], s.counters[j] = s.counters[j], s.counters[i]
	s.places[s.counters[i].ID] = i
	s.places[s.counters[j].ID] = j
}
