package quorum

import (
	"maps"
	"math"
	"slices"
)

const (
	// topK is how many keys can get their own pair in one round.
	topK = 16
	// A key is hot with this share of the operations, and enough of them to tell its kind. It cools off at half.
	hotShare, hotOperations = 0.005, 20
)

// choice is a pair for a key, or with tailID for the tail.
type choice struct {
	ID
	Pair
}

// tailID stands for all keys that are not hot.
var tailID ID

// moreHotKeys stands for giving any further key its own pair.
var moreHotKeys choice

func changesBetween(from, to Plan) (changes []choice) {
	if from.Tail != to.Tail {
		changes = append(changes, choice{Pair: to.Tail})
	}
	for _, hot := range []map[ID]Pair{from.Hot, to.Hot} {
		for id := range hot {
			if from.pairOf(id) != to.pairOf(id) {
				changes = append(changes, choice{id, to.pairOf(id)})
			}
		}
	}
	return changes
}

// bans are choices that did not pay. Each lasts until some round, or until the workload changes.
type bans map[choice]ban

type ban struct {
	until int
	under *window
}

func (b *bans) add(c choice, until int, under *window) {
	if *b == nil {
		*b = bans{}
	}
	(*b)[c] = ban{until, under}
}

func (b bans) has(c choice) bool {
	_, has := b[c]
	return has
}

func (b bans) expire(round int, last, w *window) {
	maps.DeleteFunc(b, func(_ choice, b ban) bool {
		workloadChanged := !last.isLike(b.under) && !w.isLike(b.under)
		return round > b.until || workloadChanged
	})
}

// split returns the hot keys, hottest first, and the usage of each and of the tail.
func (w *window) split(current Plan) (hot []ID, usage map[ID]Usage) {
	tail := w.Usage
	usage = map[ID]Usage{}
	for _, k := range w.hottest.top(maxHotKeys) {
		least := max(hotShare*w.operations(), hotOperations)
		if _, isHot := current.Hot[k.ID]; isHot {
			least /= 2
		}
		if k.operations() >= least {
			hot = append(hot, k.ID)
			usage[k.ID] = k.Usage
			tail.add(k.Usage, -1)
		}
	}
	usage[tailID] = tail
	if tail.operations() < hotOperations {
		usage[tailID] = w.Usage // new keys are most likely to be like these
	}
	return hot, usage
}

// choose returns the current plan with the changes on which two windows agree.
func (t *Tuner) choose(last, w *window) Plan {
	current := t.current.Plan
	hot, usage := w.split(current)
	hotBefore, usageBefore := last.split(current)
	decide := func(id ID) Pair {
		held := current.pairOf(id)
		best := t.best(held, usage[id], w)
		bestBefore := t.best(held, usageBefore[id], last)
		if best == bestBefore && !t.bans.has(choice{id, best}) {
			return best
		}
		return held
	}
	bestTail := t.best(current.Tail, usage[tailID], w)
	bestTailBefore := t.best(current.Tail, usageBefore[tailID], last)
	if bestTail != current.Tail && bestTail != bestTailBefore {
		return current // the tail may be about to move, which a change to hot keys would hold up
	}
	plan := Plan{Tail: decide(tailID), Hot: map[ID]Pair{}}
	added := 0
	for _, id := range slices.Concat(hot, hotBefore) {
		_, isHot := current.Hot[id]
		_, isPlanned := plan.Hot[id]
		isLasting := usage[id].operations() > 0 && usageBefore[id].operations() > 0
		pair := decide(id)
		switch {
		case isPlanned || pair == plan.Tail || len(plan.Hot) == maxHotKeys:
		case isHot:
			plan.Hot[id] = pair
		case isLasting && added < topK && !t.bans.has(moreHotKeys):
			plan.Hot[id] = pair
			added++
		}
	}
	return plan
}

// best returns the oracle's pair for a usage. It keeps the held pair if that is the oracle's at either
// end of the write share's margin of error.
func (t *Tuner) best(held Pair, u Usage, w *window) Pair {
	allowed := slices.DeleteFunc(Pairs(t.current.Replicas), func(p Pair) bool { return p.W < w.minWrite })
	isTooRareToJudge := u.operations() < hotOperations/2 && held.W >= w.minWrite
	if len(allowed) == 0 || isTooRareToJudge {
		return held
	}
	ask := func(share float64) Pair {
		return t.Oracle.best(t.current.Replicas, allowed, Workload{
			WriteShare: min(max(share, 0), 1),
			ValueBytes: u.Bytes / max(u.operations(), 1),
			InFlight:   w.inFlight(),
		})
	}
	share := u.writeShare()
	margin := 0.02 + 0.5/math.Sqrt(max(u.operations(), 1))
	if ask(share-margin) == held || ask(share+margin) == held {
		return held
	}
	return ask(share)
}
