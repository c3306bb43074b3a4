package placement

import "slices"

// goal is a demand on some traffic: all but a spare share of it must have a quorum in time, whatever fails.
type goal struct {
	*traffic
	quorum int
	crowds []*crowd
	// present has, for each crowd, the clients that count when nobody is redirected.
	present []uint64
	// anyFails stands for the failure of each place alone, without redirection. Other failures are trials.
	anyFails bool
	trials   []trial
}

// trial is a failure. A client that it redirects is in the crowds a second time, with its detour's reach.
type trial struct {
	failed []int
	// present has, for each crowd, the clients that count.
	present []uint64
}

func newGoal(t *traffic, places int, limit float64, failures []failure) *goal {
	g := &goal{traffic: t}
	clients := 0
	add := func(share float64, v *view) (client int) {
		if clients%64 == 0 {
			g.crowds = append(g.crowds, &crowd{reaching: make([]uint64, places)})
		}
		c := g.crowds[clients/64]
		c.shares = append(c.shares, share)
		for place, ms := range v.trips {
			if t.weight*ms <= limit {
				c.reaching[place] |= 1 << (clients % 64)
			}
		}
		clients++
		return clients - 1
	}
	for _, s := range t.sources {
		add(s.share, s.view)
	}
	presentIn := func(f failure) (present []uint64) {
		for client, s := range t.sources {
			if detour := f.detours[s.name]; detour != nil {
				client = add(s.share, detour)
			}
			present = append(present, make([]uint64, len(g.crowds)-len(present))...)
			present[client/64] |= 1 << (client % 64)
		}
		return present
	}
	g.present = presentIn(failure{})
	redirects := slices.ContainsFunc(failures, func(f failure) bool { return len(f.detours) > 0 })
	g.anyFails = len(failures) > 0 && !redirects
	for _, f := range failures {
		if !g.anyFails || len(f.places) > 1 {
			g.trials = append(g.trials, trial{failed: f.places, present: presentIn(f)})
		}
	}
	return g
}

// isPossible reports whether the goal can still be met, given the slack of each of its crowds.
func (g *goal) isPossible(p *packing, slacks []slack) bool {
	lost := 0.0
	atRisk := 0.0
	heaviest := 0.0
	for i, present := range g.present {
		lost += g.crowds[i].weigh(present &^ slacks[i].atLeast(0))
		if lost > p.spare {
			return false
		}
		tight := slacks[i].tight()
		if g.anyFails && tight&present != 0 {
			atRisk += g.crowds[i].weigh(tight & present)
			heaviest = max(heaviest, g.crowds[i].weigh(tight&-tight)) // the lowest bit is the busiest client
		}
	}
	// A client without slack is lost when any replica in its reach fails, which is a quorum out of N.
	if lost+max(heaviest, atRisk*float64(g.quorum)/float64(p.size)*(1-rounding)) > p.spare {
		return false
	}
	for k := 0; k < len(p.chosen) && lost+atRisk > p.spare; k++ {
		hit := 0.0
		for i, present := range g.present {
			hit += g.crowds[i].weigh(present & slacks[i].tight() & g.crowds[i].reaching[p.chosen[k]])
		}
		if lost+hit > p.spare {
			return false
		}
	}
	for _, t := range g.trials {
		lost := 0.0
		for i, present := range t.present {
			lost += g.crowds[i].weigh(present & slacks[i].short(g.crowds[i], t.failed, p.states))
		}
		if lost > p.spare {
			return false
		}
	}
	return true
}
