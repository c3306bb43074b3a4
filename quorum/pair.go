// Package quorum tunes the read and write quorums of a key-value table to its workload. It follows
// Couceiro, Chandrasekara, Bravo, Hiltunen, Romano and Rodrigues, "Q-OPT: Self-tuning Quorum System
// for Strongly Consistent Software Defined Storage" (Middleware 2015).
//
// A [Table] is the paper's proxy, and takes its turn as the reconfiguration manager. A [Tuner] is the
// autonomic manager, and asks an [Oracle]. docs/quorums.md says why the protocol is safe.
package quorum

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
)

const (
	maxReplicas = 64
	maxHotKeys  = 64
	// everyReplica is the quorum that is safe under any configuration.
	everyReplica = math.MaxInt
)

// Level is a number of replicas that Cassandra can be asked to wait for.
type Level string

// The levels.
const (
	LocalOne Level = "LOCAL_ONE"
	One      Level = "ONE"
	Two      Level = "TWO"
	Three    Level = "THREE"
	Majority Level = "QUORUM"
	All      Level = "ALL"
)

// LevelOf returns the least level that waits for so many of n replicas.
func LevelOf(count, n int) Level {
	switch {
	case count == majority(n):
		return Majority
	case count >= n:
		return All
	case count <= 3:
		return [...]Level{One, Two, Three}[count-1]
	case count < majority(n):
		return Majority
	default:
		return All
	}
}

func majority(n int) int { return n/2 + 1 }

// Pair is how many replicas a read and a write wait for.
type Pair struct {
	R int `json:"r"`
	W int `json:"w"`
}

func (p Pair) String() string { return fmt.Sprintf("(%d,%d)", p.R, p.W) }

func majorities(n int) Pair { return Pair{majority(n), majority(n)} }

// Pairs returns those worth choosing for n replicas: each W that has a level, with the least R that
// has one and meets it.
func Pairs(n int) (pairs []Pair) {
	sizes := []int{min(1, n), min(2, n), min(3, n), majority(n), n}
	slices.Sort(sizes)
	for _, w := range slices.Compact(sizes) {
		r := sizes[slices.IndexFunc(sizes, func(r int) bool { return r+w > n })]
		if len(pairs) == 0 || r < pairs[len(pairs)-1].R {
			pairs = append(pairs, Pair{r, w})
		}
	}
	return pairs
}

func (p Pair) isSafe(n int) bool { return max(p.R, p.W) <= n && p.R+p.W > n }

// ID stands for a key, which never leaves the sidecar. It is too long for two keys to share one.
type ID [16]byte

func idOf(key []byte) ID {
	sum := sha256.Sum256(key)
	return ID(sum[:])
}

// MarshalText implements [encoding.TextMarshaler].
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (id *ID) UnmarshalText(text []byte) error {
	if len(text) != 2*len(id) {
		return errors.New("a key's id has 32 hex digits")
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// Plan gives some hot keys their own pairs, and all others one.
type Plan struct {
	Tail Pair        `json:"tail"`
	Hot  map[ID]Pair `json:"hot,omitempty"`
}

func (p Plan) pairOf(id ID) Pair {
	if pair, isHot := p.Hot[id]; isHot {
		return pair
	}
	return p.Tail
}

func (p Plan) equals(other Plan) bool { return p.Tail == other.Tail && maps.Equal(p.Hot, other.Hot) }

func (p Plan) isMajorities(n int) bool { return p.equals(Plan{Tail: majorities(n)}) }

func (p Plan) isSafe(n int) bool {
	for _, pair := range p.Hot {
		if !pair.isSafe(n) {
			return false
		}
	}
	return p.Tail.isSafe(n) && len(p.Hot) <= maxHotKeys
}
