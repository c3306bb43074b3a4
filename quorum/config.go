package quorum

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
)

const format = 1

// config is what all sidecars of a table share. It is stored as JSON, and a stored one never changes:
// each step makes the next, under a higher epoch.
type config struct {
	Format int    `json:"format"`
	Epoch  uint64 `json:"epoch"`
	N      int    `json:"n"`
	// Version is the epoch at which the rules' pairs took effect.
	Version uint64      `json:"version"`
	Tail    rule        `json:"tail"`
	Hot     map[ID]rule `json:"hot,omitempty"`
	// Cooled has, until a sweep, the LeastW of keys that have joined the tail from a W below a majority.
	// Were it the tail's, no key at all could be read with a replica down.
	Cooled map[ID]int `json:"cooled,omitempty"`
	// Next is set during a transition.
	Next   *Plan  `json:"next,omitempty"`
	Reason string `json:"reason,omitempty"`
	// Swept is the key that a sweep has come to.
	Swept []byte `json:"swept,omitempty"`
}

// rule is a pair, and what its keys still owe to earlier ones.
type rule struct {
	Pair
	// LeastW is the fewest replicas that may hold a completed write.
	LeastW int `json:"least_w"`
	// Since is the epoch from which every write has waited for at least W. A key that has been
	// written, or written back, since then is settled: it owes nothing.
	Since uint64 `json:"since"`
}

func plainConfig(n int) config {
	return config{Format: format, N: n, Tail: rule{Pair: majorities(n), LeastW: majority(n)}}
}

// parseConfig reads the configuration of a table with n replicas. Nil stands for a table that has never had one.
func parseConfig(stored []byte, n int) (c config, err error) {
	if stored == nil {
		return plainConfig(n), nil
	}
	err = json.Unmarshal(stored, &c)
	switch {
	case err != nil:
		return c, fmt.Errorf("the stored configuration is damaged: %w", err)
	case c.Format != format:
		return c, fmt.Errorf("the stored configuration has format %d, and this version of manx knows %d",
			c.Format, format)
	case !c.plan().isSafe(c.N) || !c.target().isSafe(c.N):
		return c, errors.New("the stored configuration has quorums that do not meet")
	case c.isPlain() && c.N != n: // majorities are right for any number of replicas
		c.N = n
		c.Tail = plainConfig(n).Tail
	}
	return c, nil
}

func (c config) plan() Plan {
	p := Plan{Tail: c.Tail.Pair, Hot: make(map[ID]Pair, len(c.Hot))}
	for id, r := range c.Hot {
		p.Hot[id] = r.Pair
	}
	return p
}

// target is the plan that is in effect, or soon will be.
func (c config) target() Plan {
	if c.Next != nil {
		return *c.Next
	}
	return c.plan()
}

// isPlain reports whether QUORUM is right for every request.
func (c config) isPlain() bool {
	return c.Next == nil && len(c.Hot) == 0 && c.Tail.Pair == majorities(c.N) && !c.needsSweep()
}

func (c config) ruleOf(id ID) rule {
	if r, isHot := c.Hot[id]; isHot {
		return r
	}
	r := c.Tail
	if leastW, isCooled := c.Cooled[id]; isCooled {
		r.LeastW = min(r.LeastW, leastW)
	}
	return r
}

// quorums are those of one key.
type quorums struct {
	Pair
	// unsettledR meets every write that the key may have had.
	unsettledR int
	since      uint64
}

// writeBack is the quorum of a read that settles the key: it finds the last write, and repairs W replicas.
func (q quorums) writeBack() int { return max(q.unsettledR, q.W) }

// quorumsOf gives, during a transition, the paper's transition quorum: the larger R and the larger W.
func (c config) quorumsOf(id ID) quorums {
	r := c.ruleOf(id)
	if c.Next != nil {
		next := c.Next.pairOf(id)
		r.R = max(r.R, next.R)
		r.W = max(r.W, next.W)
	}
	return quorums{Pair: r.Pair, unsettledR: max(r.R, c.N-r.LeastW+1), since: r.Since}
}

// begin is the first phase. It is safe at any time, also in place of another transition, since no
// sidecar then waits for fewer replicas than the rules ask.
func (c config) begin(p Plan, reason string) config {
	c.Next = &p
	c.Reason = reason
	c.Swept = nil
	return c
}

// finish is the second phase. It is safe only once every lease on an earlier epoch has run out.
func (c config) finish() config {
	next := c
	next.Version = c.Epoch + 1
	next.Next = nil
	next.Hot = map[ID]rule{}
	inherit := func(r, old rule) rule {
		r.LeastW = min(r.LeastW, old.LeastW)
		r.Since = max(r.Since, old.Since)
		if old.W < r.W {
			r.Since = next.Version
		}
		return r
	}
	next.Tail = inherit(rule{Pair: c.Next.Tail, LeastW: c.Next.Tail.W}, c.Tail)
	for id, pair := range c.Next.Hot {
		next.Hot[id] = inherit(rule{Pair: pair, LeastW: pair.W}, c.ruleOf(id))
	}
	next.Cooled = map[ID]int{}
	maps.Copy(next.Cooled, c.Cooled)
	for id, old := range c.Hot {
		if _, staysHot := next.Hot[id]; staysHot {
			continue
		}
		if old.LeastW < min(c.Next.Tail.W, majority(c.N)) {
			next.Cooled[id] = old.LeastW
			old.LeastW = next.Tail.LeastW
		}
		next.Tail = inherit(next.Tail, old)
	}
	return next
}

// needsSweep reports whether some keys have left a W below a majority behind. Settling them one by
// one would not do, since the rest could never be read again with a replica down.
func (c config) needsSweep() bool {
	owes := func(r rule) bool { return r.LeastW < min(r.W, majority(c.N)) }
	for _, r := range c.Hot {
		if owes(r) {
			return true
		}
	}
	return owes(c.Tail) || len(c.Cooled) > 0
}

// sweptTo notes how far the whole table has been written back. Nil is its end.
func (c config) sweptTo(key []byte) config {
	c.Swept = key
	if key == nil {
		c.Tail.LeastW = c.Tail.W
		c.Hot = maps.Clone(c.Hot)
		c.Cooled = nil
		for id, r := range c.Hot {
			c.Hot[id] = rule{Pair: r.Pair, LeastW: r.W, Since: r.Since}
		}
	}
	return c
}
