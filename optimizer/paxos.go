package optimizer

import (
	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

// Paxos v2 can serve a SERIAL read in one round, and v1 takes four for a write. Time beyond that is not
// put down to distance: within one data center, it would make hundreds of rounds of the nodes' own work.
const fewestRounds, mostRounds = 1, 4

// paxosCost learns what conditional work costs on Cassandra. That depends on the Paxos variant, the commit's level,
// contention, and how many conditions fail, so no setting would tell.
type paxosCost struct {
	// atSites is the time that each coordinating site took in this interval, without the trips from the sidecars.
	atSites map[string]api.Latency
	// These are decayed by Equation 2: the operations, their time, and the time of one round for each.
	count, totalMs, roundMs float64
}

// add takes in one sidecar's report.
func (p *paxosCost) add(sites []api.Site) {
	for _, site := range sites {
		_, isKnown := p.atSites[site.Name]
		hasRoom := isKnown || len(p.atSites) < maxSites
		if site.Conditionals.Count == 0 || site.RTT == 0 || !hasRoom {
			continue
		}
		if p.atSites == nil {
			p.atSites = map[string]api.Latency{}
		}
		there := site.Conditionals
		there.TotalMs = max(0, there.TotalMs-there.Count*site.RTT)
		p.atSites[site.Name] = p.atSites[site.Name].Plus(there)
	}
}

// closeInterval learns from the interval, if it had any conditional work.
func (p *paxosCost) closeInterval(group placement.Group, rtt placement.RTT) {
	var all api.Latency
	var roundMs float64
	for site, latency := range p.atSites {
		if q, known := group.QuorumTime(site, rtt); known {
			all = all.Plus(latency)
			roundMs += latency.Count * q
		}
	}
	p.atSites = nil
	if all.Count > 0 {
		p.count = placement.Aggregate(p.count, all.Count)
		p.totalMs = placement.Aggregate(p.totalMs, all.TotalMs)
		p.roundMs = placement.Aggregate(p.roundMs, roundMs)
	}
}

// rounds returns how many quorum rounds an operation takes, or zero if that is not known.
func (p *paxosCost) rounds() float64 {
	if p.roundMs == 0 {
		return 0
	}
	return min(max(p.totalMs/p.roundMs, fewestRounds), mostRounds)
}

// restMs returns what an operation takes beyond its rounds, wherever it is coordinated.
func (p *paxosCost) restMs() float64 {
	if p.count == 0 {
		return 0
	}
	return max(0, p.totalMs-p.rounds()*p.roundMs) / p.count
}
