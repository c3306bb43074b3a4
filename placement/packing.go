package placement

import (
	"math/bits"
	"slices"
)

// packing looks for N places that keep to some limits, by branch and bound.
type packing struct {
	*search
	limits
	goals []*goal
	// crowds are those of all goals.
	crowds []*crowd
	// order has the most useful places first.
	order []int
	// outdone lists for each place those that it is better than. They are no use while it is left out.
	outdone [][]int

	states []state
	chosen []int
	// frames has the slack of each crowd, for each number of chosen places.
	frames          []frame
	size, stepsLeft int
}

type state uint8

const (
	isOpen state = iota
	isChosen
	isRefused
)

// frame has all its margins in one slice, to be copied at once.
type frame struct {
	words   []uint64
	slacks  []slack
	refused []int
}

func newPacking(s *search, l limits) *packing {
	places := len(s.Places)
	p := &packing{search: s, limits: l, states: make([]state, places), outdone: make([][]int, places)}
	for _, t := range []*traffic{s.reads, s.writes} {
		p.goals = append(p.goals, newGoal(t, places, l.worst, s.failures))
		if l.normal < l.worst {
			p.goals = append(p.goals, newGoal(t, places, l.normal, nil))
		}
	}
	uselessness := make([]float64, places)
	for _, g := range p.goals {
		p.crowds = append(p.crowds, g.crowds...)
	}
	for _, c := range p.crowds {
		for place, clients := range c.reaching {
			uselessness[place] -= float64(bits.OnesCount64(clients))/100 + c.weigh(clients)
		}
	}
	p.order = ascending(uselessness)
	for i, a := range p.order {
		for _, b := range p.order[i+1:] {
			if p.outdoes(a, b) {
				p.outdone[a] = append(p.outdone[a], b)
			}
		}
	}
	return p
}

// outdoes reports whether taking a in place of b can never make a set-up worse.
func (p *packing) outdoes(a, b int) bool {
	prefersB := func(c *crowd) bool { return c.reaching[b]&^c.reaching[a] != 0 }
	tellsApart := func(f failure) bool {
		isSpecial := len(f.places) > 1 || len(f.detours) > 0
		return isSpecial && slices.Contains(f.places, a) != slices.Contains(f.places, b)
	}
	return p.Model != Cost && !slices.ContainsFunc(p.crowds, prefersB) && !slices.ContainsFunc(p.failures, tellsApart)
}

// find returns size places that keep to the limits with a read quorum of r, or nil if it finds none.
func (p *packing) find(size, r int) []int {
	p.size = size
	p.stepsLeft = p.effort
	levels := len(p.Places) + 2
	for len(p.frames) <= size {
		f := frame{words: make([]uint64, 2*levels*len(p.crowds))}
		for words := range slices.Chunk(f.words, 2*levels) {
			f.slacks = append(f.slacks, slack{supply: words[:levels], room: words[levels:]})
		}
		p.frames = append(p.frames, f)
	}
	clear(p.frames[0].words)
	slacks := p.frames[0].slacks
	for _, g := range p.goals {
		g.quorum = r
		if g.traffic == p.writes {
			g.quorum = size + 1 - r
		}
		for i, c := range g.crowds {
			slacks[i].room.set(^uint64(0), size-g.quorum)
			slacks[i].supply.set(^uint64(0), len(p.Places)-g.quorum)
			for _, clients := range c.reaching {
				slacks[i].supply.lower(^clients)
			}
		}
		slacks = slacks[len(g.crowds):]
	}
	if p.worst < 0 || p.spare < 0 || !p.extend(len(p.Places)) {
		return nil
	}
	return p.chosen
}

// extend chooses the remaining replicas among the open places, and reports whether it could.
// If not, it leaves their states as they were.
func (p *packing) extend(open int) bool {
	f := &p.frames[len(p.chosen)]
	wanted := p.size - len(p.chosen)
	f.refused = f.refused[:0]
	for wanted <= open-len(f.refused) && p.takeStep() && p.isPossible(f, wanted) {
		if wanted == 0 {
			return true
		}
		place := p.next(f, wanted)
		next := &p.frames[len(p.chosen)+1]
		copy(next.words, f.words)
		for i, c := range p.crowds {
			next.slacks[i].room.lower(^c.reaching[place])
		}
		p.states[place] = isChosen
		p.chosen = append(p.chosen, place)
		if p.extend(open - len(f.refused) - 1) {
			return true
		}
		p.states[place] = isOpen
		p.chosen = p.chosen[:len(p.chosen)-1]
		p.refuse(f, place)
		for _, worse := range p.outdone[place] {
			p.refuse(f, worse)
		}
	}
	for _, place := range f.refused {
		p.states[place] = isOpen
	}
	return false
}

func (p *packing) refuse(f *frame, place int) {
	if p.states[place] != isOpen {
		return
	}
	p.states[place] = isRefused
	f.refused = append(f.refused, place)
	for i, c := range p.crowds {
		f.slacks[i].supply.lower(c.reaching[place])
	}
}

// takeStep counts a step of the search, and reports whether the search may go on.
func (p *packing) takeStep() bool {
	p.steps++
	if p.steps%4096 == 0 && p.stop() {
		p.isStopped = true
	}
	p.stepsLeft--
	return !p.isStopped && p.stepsLeft >= 0
}

func (p *packing) isPossible(f *frame, wanted int) bool {
	slacks := f.slacks
	for _, g := range p.goals {
		if !g.isPossible(p, slacks) {
			return false
		}
		slacks = slacks[len(g.crowds):]
	}
	if p.Model != Cost {
		return true
	}
	isOutOfChoice := func(place int) bool { return p.states[place] != isOpen || wanted == 0 }
	open := slices.DeleteFunc(slices.Clone(p.order), isOutOfChoice)
	return p.leastCost(p.size, p.chosen, open) < p.cost
}

// next returns an open place for the client that can least afford to lose one, since a dead end shows there soonest.
func (p *packing) next(f *frame, wanted int) int {
	for k := range len(p.Places) {
		for i, s := range f.slacks {
			needy := s.supply[0] & s.room[0] &^ s.supply[k+1] &^ s.room[wanted+min(1, len(p.failures))]
			if needy == 0 {
				continue
			}
			busiest := needy & -needy
			for _, place := range p.order {
				if p.states[place] == isOpen && p.crowds[i].reaching[place]&busiest != 0 {
					return place
				}
			}
		}
	}
	return p.order[slices.IndexFunc(p.order, func(place int) bool { return p.states[place] == isOpen })]
}
