package optimizer

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

const (
	// A challenger must be this much faster, in share and in milliseconds, for so many rounds in a row.
	minGain     = 0.05
	minGainMs   = 0.5
	roundsToWin = 3
	// A location that has not reported for so many rounds is forgotten.
	forgetAfter  = 10
	maxLocations = 128
)

// recommendation is the choice for one database, with its grounds.
type recommendation struct {
	Database string `json:"database"`
	Leader   string `json:"leader"`
	Reason   string `json:"reason"`
	// Candidates are sorted, best first. A round replaces the slice and never changes it.
	Candidates []candidate `json:"candidates"`
	// Move says why leadership has not been moved there, with --move-leaders.
	Move string `json:"move,omitempty"`
}

type candidate struct {
	Name   string  `json:"name"`
	MeanMs float64 `json:"mean_ms"`
}

// database is what the optimizer remembers of one.
type database struct {
	recommendation
	store placement.Store
	sites []api.Site
	// reportedLeader is the incumbent for an optimizer that has just started.
	reportedLeader string
	clients        map[string]*clients
	// peerRTT is the store's own measure of its round trips.
	peerRTT placement.Matrix
	// periodMs is the time that the clients' past counts cover.
	periodMs float64

	// aggregates holds, for each candidate, the decayed score and number of operations.
	aggregates map[string]aggregate
	challenger string
	wins       int
	moveAt     time.Time
}

type aggregate struct{ score, operations float64 }

func newDatabase(name string) *database {
	return &database{
		recommendation: recommendation{Database: name, Reason: "no interval has ended yet", Candidates: []candidate{}},
		clients:        map[string]*clients{},
	}
}

// add takes in one sidecar's report.
func (db *database) add(location string, reported *api.Database) {
	c := db.clients[location]
	if c == nil {
		if len(db.clients) >= maxLocations {
			return
		}
		c = newClients()
		db.clients[location] = c
	}
	db.store = reported.Store
	db.sites = reported.Sites
	db.reportedLeader = cmp.Or(reported.Leader, db.reportedLeader)
	c.add(reported)
}

// round scores every candidate on the interval that ends, and reconsiders the leader.
func (db *database) round(interval time.Duration, file placement.Matrix) {
	workload := placement.Workload{}
	maps.DeleteFunc(db.clients, func(location string, c *clients) bool {
		if counts := c.closeInterval(); len(c.rtt) > 0 {
			workload[clientPrefix+location] = counts
		}
		return c.quietRounds > forgetAfter
	})
	if workload.Total() == 0 {
		db.wins = 0
		return // an idle interval is no reason for anything
	}
	db.remember(workload, interval)
	group := groupOf(db.store, db.sites, interval.Seconds()*1e3)
	rtt := db.roundTrips(file)
	aggregates := map[string]aggregate{}
	candidates := []candidate{}
	problem := error(nil)
	for _, site := range slices.Compact(slices.Clone(group.Voters)) {
		score, err := placement.Score(site, group, workload, rtt)
		if err != nil {
			problem = err
			continue
		}
		old := db.aggregates[site]
		a := aggregate{placement.Aggregate(old.score, score), placement.Aggregate(old.operations, workload.Total())}
		aggregates[site] = a
		candidates = append(candidates, candidate{site, a.score / a.operations})
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Or(cmp.Compare(a.MeanMs, b.MeanMs), cmp.Compare(a.Name, b.Name)) })
	db.aggregates = aggregates
	db.Candidates = candidates
	db.choose()
	if problem != nil {
		db.Reason += fmt.Sprintf("; some sites are not scored: %v", problem)
	}
}

// choose replaces the leader only for a clear gain that lasts.
func (db *database) choose() {
	incumbent := cmp.Or(db.Leader, db.reportedLeader)
	if len(db.Candidates) == 0 {
		db.Leader = ""
		db.Reason = "no site can be scored"
		return
	}
	best := db.Candidates[0]
	i := slices.IndexFunc(db.Candidates, func(c candidate) bool { return c.Name == incumbent })
	isSite := slices.ContainsFunc(db.sites, func(s api.Site) bool { return s.Name == incumbent })
	grounds := fmt.Sprintf("%s is best, at %.1f ms", best.Name, best.MeanMs)
	switch {
	case i == 0 || !isSite:
		db.Leader = best.Name
		db.Reason = grounds
		db.wins = 0
		return
	case i > 0 && db.Candidates[i].MeanMs-best.MeanMs < max(minGainMs, minGain*db.Candidates[i].MeanMs):
		db.Leader = incumbent
		db.Reason = fmt.Sprintf("%s, but %s is nearly as good and stays", grounds, incumbent)
		db.wins = 0
		return
	case i < 0 && db.isReachable(incumbent):
		db.Leader = incumbent
		db.Reason = fmt.Sprintf("%s stays, since it cannot be compared", incumbent)
		db.wins = 0
		return
	}
	if db.challenger != best.Name {
		db.challenger = best.Name
		db.wins = 0
	}
	db.wins++
	db.Leader = incumbent
	db.Reason = fmt.Sprintf("%s, and has been for %d of %d rounds", grounds, db.wins, roundsToWin)
	if db.wins >= roundsToWin {
		db.Leader = best.Name
		db.wins = 0
	}
}
