package placement

import (
	"cmp"
	"fmt"
	"slices"
)

// Election says how voters are chosen.
type Election struct {
	Voters int
	// Domains are sets of places that fail together, and so have one voter at most. They do not overlap.
	Domains [][]string
}

// domainOf names a domain by its first place.
func (e Election) domainOf(place string) string {
	for _, domain := range e.Domains {
		if slices.Contains(domain, place) {
			return domain[0]
		}
	}
	return place
}

func (e Election) check(places []string) error {
	domains := map[string]bool{}
	for _, place := range places {
		domains[e.domainOf(place)] = true
	}
	switch {
	case e.Voters < 1 || e.Voters > len(places):
		return fmt.Errorf("%d voters cannot be chosen from %d locations", e.Voters, len(places))
	case e.Voters > len(domains):
		return fmt.Errorf("%d voters need as many failure domains, and the locations are in only %d",
			e.Voters, len(domains))
	}
	return nil
}

// closest returns the leader and then the places nearest to it, one from each domain.
func (e Election) closest(leader string, places []string, rtt RTT) []string {
	voters := []string{leader}
	taken := map[string]bool{e.domainOf(leader): true}
	byDistance := slices.SortedFunc(slices.Values(places), func(a, b string) int {
		return cmp.Or(cmp.Compare(rtt.ms(leader, a), rtt.ms(leader, b)), cmp.Compare(a, b))
	})
	for _, place := range byDistance {
		if domain := e.domainOf(place); !taken[domain] && len(voters) < e.Voters {
			voters = append(voters, place)
			taken[domain] = true
		}
	}
	return voters
}

// Roles is tier 2, the paper's Algorithm 2. It returns each of the group's replicas as the leader,
// with the voters that suit it most, best first.
func Roles(g Group, e Election, w Workload, rtt RTT) (layouts []Layout, unknown error) {
	if err := e.check(g.Replicas); err != nil {
		return nil, err
	}
	for _, leader := range g.Replicas {
		g.Voters = e.closest(leader, g.Replicas, rtt.noting(&unknown))
		l, err := g.layout(leader, w, rtt)
		err = cmp.Or(unknown, err)
		if err != nil {
			return nil, err
		}
		layouts = append(layouts, l)
	}
	slices.SortFunc(layouts, byMean)
	return layouts, nil
}
