package quorum

import (
	"cmp"
	"slices"
	"time"
)

const keptChanges = 10

// Phase is what a table is doing about its quorums.
type Phase string

// The phases.
const (
	PhaseSteady     Phase = "steady"
	PhaseTransition Phase = "transition"
	PhaseSweep      Phase = "sweep"
	PhaseNoLease    Phase = "no-lease"
)

// Status describes a table's quorums, and names no key.
type Status struct {
	Table    string `json:"table"`
	Replicas int    `json:"replicas"`
	Epoch    uint64 `json:"epoch"`
	Phase    Phase  `json:"phase"`
	Degraded bool   `json:"degraded"`
	Summary
	// Changes are the latest that this sidecar has seen, newest first, and Changed counts them all.
	Changes []Change `json:"changes"`
	Changed uint64   `json:"changed"`
	// Repeats are the requests whose quorum had become too small by the time of their reply.
	Repeats    uint64 `json:"repeats"`
	WriteBacks uint64 `json:"write_backs"`
}

// Summary is a plan without its keys.
type Summary struct {
	Tail Pair      `json:"tail"`
	Hot  []HotKeys `json:"hot"`
}

// HotKeys is how many hot keys have a pair.
type HotKeys struct {
	Pair
	Keys int `json:"keys"`
}

// Change is a plan that took effect.
type Change struct {
	At time.Time `json:"at"`
	Summary
	Reason string `json:"reason"`
}

func (c config) summary() Summary {
	s := Summary{c.Tail.Pair, []HotKeys{}}
	counts := map[Pair]int{}
	for _, r := range c.Hot {
		counts[r.Pair]++
	}
	for pair, keys := range counts {
		s.Hot = append(s.Hot, HotKeys{pair, keys})
	}
	slices.SortFunc(s.Hot, func(a, b HotKeys) int { return cmp.Or(a.R-b.R, a.W-b.W) })
	return s
}

func (l *lease) phase(now time.Time) Phase {
	switch {
	case !l.holds(now) || l.hasWrongN:
		return PhaseNoLease
	case l.Next != nil:
		return PhaseTransition
	case l.needsSweep():
		return PhaseSweep
	default:
		return PhaseSteady
	}
}

// noteChange records that a new plan is in effect. It needs the table's lock.
func (t *Table) noteChange(l *lease) {
	change := Change{At: l.seenAt, Summary: l.summary(), Reason: l.Reason}
	t.changes = append([]Change{change}, t.changes[:min(len(t.changes), keptChanges-1)]...)
	t.changed++
	t.Log.Info("the quorums have changed",
		"table", t.Name, "tail", l.Tail.String(), "hot_keys", len(l.Hot), "reason", l.Reason)
}

// Status describes the quorums. It returns nil for a table that is known never to have had adaptive quorums.
func (t *Table) Status() *Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.lease.Load()
	phase := l.phase(t.runtime.Now())
	shown := l.config
	if l.stored == nil && (phase != PhaseNoLease || t.refusedAt.IsZero()) {
		return nil
	}
	if phase == PhaseNoLease {
		n := t.store.Replicas()
		shown = config{N: n, Tail: rule{Pair: Pair{n, n}}}
	}
	return &Status{
		Table:      t.Name,
		Replicas:   shown.N,
		Epoch:      l.Epoch,
		Phase:      phase,
		Degraded:   t.missed.Load() != nil,
		Summary:    shown.summary(),
		Changes:    append([]Change{}, t.changes...),
		Changed:    t.changed,
		Repeats:    t.repeats.Load(),
		WriteBacks: t.writeBacks.Load(),
	}
}
