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

// choice is a pair for a key, or with the zero ID for the tail.
type choice struct {
	ID
	Pair
}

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

// bans are choices that did not pay, until some round or another workload.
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
	maps.DeleteFunc(b, func(_ choice, b ban) bool { return round > b.until || !last.isLike(b.under) && !w.isLike(b.under) })
}

// split returns the hot keys, hottest first, and the usage of each and of the tail.
func (w *window) split(current Plan) (hot []ID, usage map[ID]Usage) {
	tail, usage := w.Usage, map[ID]Usage{}
	for _, k := range w.hottest.top(maxHotKeys) {
		least := max(hotShare*w.operations(), hotOperations)
		if _, isHot := current.Hot[k.ID]; k.operations() >= least || isHot && k.operations() >= least/2 {
			hot = append(hot, k.ID)
			usage[k.ID] = k.Usage
			tail.add(k.Usage, -1)
		}
	}
	usage[ID{}] = tail
	if tail.operations() < hotOperations {
		usage[ID{}] = w.Usage // new keys are most likely to be like these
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
		if best := t.best(held, usage[id], w); best == t.best(held, usageBefore[id], last) && !t.bans.has(choice{id, best}) {
			return best
		}
		return held
	}
	if best := t.best(current.Tail, usage[ID{}], w); best != current.Tail && best != t.best(current.Tail, usageBefore[ID{}], last) {
		return current // the tail may be about to move, which a change to hot keys would hold up
	}
	plan := Plan{decide(ID{}), map[ID]Pair{}}
	added := 0
	for _, id := range slices.Concat(hot, hotBefore) {
		_, isHot := current.Hot[id]
		_, isPlanned := plan.Hot[id]
		isLasting := usage[id].operations() > 0 && usageBefore[id].operations() > 0
		switch pair := decide(id); {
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

// best keeps the pair that is held unless the oracle prefers another beyond the doubt in the write share.
func (t *Tuner) best(held Pair, u Usage, w *window) Pair {
	allowed := slices.DeleteFunc(Pairs(t.current.Replicas), func(p Pair) bool { return p.W < w.minWrite })
	if len(allowed) == 0 || u.operations() < hotOperations/2 && held.W >= w.minWrite {
		return held
	}
	ask := func(share float64) Pair {
		return t.Oracle.best(t.current.Replicas, allowed, Workload{min(max(share, 0), 1), u.Bytes / max(u.operations(), 1), w.inFlight()})
	}
	share := u.writeShare()
	doubt := 0.02 + 0.5/math.Sqrt(max(u.operations(), 1))
	if ask(share-doubt) == held || ask(share+doubt) == held {
		return held
	}
	return ask(share)
}
