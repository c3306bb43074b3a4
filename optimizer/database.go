package optimizer

import (
	"cmp"
	"fmt"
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
	// ConditionalRounds is how many quorum rounds conditional work was measured to take on Cassandra.
	ConditionalRounds float64 `json:"conditional_rounds,omitempty"`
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
	// reportedLeader is the site that leads, by the latest report that names one.
	reportedLeader string
	// incumbent is the site that a challenger has to beat.
	incumbent string
	clients   map[string]*clients
	// peerRTT is the store's own measure of its round trips.
	peerRTT placement.Matrix
	// periodMs is the time that the clients' past counts cover.
	periodMs float64

	// aggregates holds, for each candidate, the decayed score and number of operations.
	aggregates map[string]aggregate
	challenger string
	wins       int
	moveAt     time.Time
	trial      trial
	paxos      paxosCost
}

type aggregate struct{ score, operations float64 }

func newDatabase(name string) *database {
	first := recommendation{Database: name, Reason: "no interval has ended yet", Candidates: []candidate{}}
	return &database{
		recommendation: first,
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
	db.paxos.add(reported.Sites)
}

// round scores every candidate on the interval that ends, and reconsiders the leader.
func (db *database) round(interval time.Duration, file placement.Matrix) {
	workload, latencies := db.closeInterval()
	isNewLeader := db.noteLeader()
	if workload.Total() == 0 {
		db.wins = 0
		return // an idle interval is no reason for anything
	}
	db.remember(workload, interval)
	predictions, problem := db.predict(workload, interval, file)
	if !isNewLeader { // or else the interval is partly another leader's
		db.trial.measure(latencies, predictions)
	}
	db.rank(predictions)
	db.choose()
	db.Reason += db.trial.explain()
	if problem != nil {
		db.Reason += fmt.Sprintf("; some sites are not scored: %v", problem)
	}
}

// closeInterval returns what the clients did and how long it took them, and forgets the locations that are gone.
func (db *database) closeInterval() (placement.Workload, latencies) {
	workload := placement.Workload{}
	measured := latencies{}
	for location, c := range db.clients {
		for operation, latency := range c.latencies {
			measured[origin{location, operation}] = latency
		}
		counts := c.closeInterval()
		if len(c.rtt) > 0 {
			workload[clientPrefix+location] = counts
		}
		if c.quietRounds > forgetAfter {
			delete(db.clients, location)
		}
	}
	return workload, measured
}

// noteLeader settles who the incumbent is, and reports whether that has changed. etcd has a real leader, whatever
// is advised. On Cassandra the advice makes the leader.
func (db *database) noteLeader() (isNew bool) {
	if db.store != placement.Etcd {
		db.incumbent = cmp.Or(db.Leader, db.reportedLeader)
		return false
	}
	if db.reportedLeader == "" { // no sidecar may ask who leads
		db.incumbent = db.Leader
		return false
	}
	if db.reportedLeader == db.incumbent {
		return false
	}
	db.trial.noteChange(db.incumbent, db.reportedLeader, db.reportedLeader == db.Leader)
	db.incumbent = db.reportedLeader
	db.Leader = db.incumbent
	db.Reason = db.incumbent + " has become the leader"
	db.wins = 0
	return true
}

// predict returns the mean latency with each site as the leader, and why one is missing if it is.
func (db *database) predict(
	workload placement.Workload, interval time.Duration, file placement.Matrix,
) (meansMs map[string]float64, problem error) {
	group := groupOf(db.store, db.sites, interval.Seconds()*1e3)
	rtt := db.roundTrips(file)
	db.paxos.closeInterval(group, rtt)
	db.ConditionalRounds = db.paxos.rounds()
	group.MultiWriteRounds = db.ConditionalRounds
	restMs := 0.0
	for _, counts := range workload {
		restMs += counts[placement.MultiWrite] * db.paxos.restMs()
	}
	aggregates := map[string]aggregate{}
	meansMs = map[string]float64{}
	for _, site := range slices.Compact(slices.Clone(group.Voters)) {
		score, err := placement.Score(site, group, workload, rtt)
		if err != nil {
			problem = err
			continue
		}
		old := db.aggregates[site]
		next := aggregate{
			score:      placement.Aggregate(old.score, score+restMs),
			operations: placement.Aggregate(old.operations, workload.Total()),
		}
		aggregates[site] = next
		meansMs[site] = next.score / next.operations
	}
	db.aggregates = aggregates
	return meansMs, problem
}

// rank makes candidates of the predictions, corrected by what has been measured.
func (db *database) rank(meansMs map[string]float64) {
	candidates := []candidate{}
	for site, mean := range meansMs {
		candidates = append(candidates, candidate{Name: site, MeanMs: mean + db.trial.penalties[site].ms})
	}
	slices.SortFunc(candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.MeanMs, b.MeanMs), cmp.Compare(a.Name, b.Name))
	})
	db.Candidates = candidates
}

// choose recommends another site than the incumbent only for a clear gain that lasts.
func (db *database) choose() {
	if len(db.Candidates) == 0 {
		db.settle("", "no site can be scored")
		return
	}
	incumbent := db.incumbent
	best := db.Candidates[0]
	rank := slices.IndexFunc(db.Candidates, func(c candidate) bool { return c.Name == incumbent })
	isSite := slices.ContainsFunc(db.sites, func(s api.Site) bool { return s.Name == incumbent })
	grounds := fmt.Sprintf("%s is best, at %.1f ms", best.Name, best.MeanMs)
	switch {
	case rank == 0 || !isSite:
		db.settle(best.Name, grounds)
	case rank > 0 && !isClearGain(db.Candidates[rank].MeanMs, best.MeanMs):
		db.settle(incumbent, fmt.Sprintf("%s, but %s is nearly as good and stays", grounds, incumbent))
	case rank < 0 && db.isReachable(incumbent):
		db.settle(incumbent, incumbent+" stays, since it cannot be compared")
	default:
		db.challenge(db.steadyChallenger(rank), grounds)
	}
}

// steadyChallenger returns the best site, unless the last challenger is nearly as good and would also do.
// Two equal sites would otherwise take turns, and neither would ever win. The incumbent's rank is -1 if it has none.
func (db *database) steadyChallenger(incumbentRank int) string {
	best := db.Candidates[0]
	i := slices.IndexFunc(db.Candidates, func(c candidate) bool { return c.Name == db.challenger })
	if i < 0 || db.wins == 0 {
		return best.Name
	}
	last := db.Candidates[i]
	beatsIncumbent := incumbentRank < 0 || isClearGain(db.Candidates[incumbentRank].MeanMs, last.MeanMs)
	if beatsIncumbent && !isClearGain(last.MeanMs, best.MeanMs) {
		return last.Name
	}
	return best.Name
}

func isClearGain(fromMs, toMs float64) bool { return fromMs-toMs >= max(minGainMs, minGain*fromMs) }

// settle recommends a site that nobody challenges.
func (db *database) settle(leader, reason string) {
	db.Leader = leader
	db.Reason = reason
	db.wins = 0
}

// challenge counts a round that a site has won, and recommends it once it has won enough in a row.
func (db *database) challenge(site, grounds string) {
	isRecommended := db.Leader == site
	if db.challenger != site {
		db.challenger = site
		db.wins = 0
	}
	db.wins = min(db.wins+1, roundsToWin)
	db.Reason = fmt.Sprintf("%s; %s has been clearly better than %s for %d of %d rounds",
		grounds, site, db.incumbent, db.wins, roundsToWin)
	db.Leader = db.incumbent
	if isRecommended || db.wins == roundsToWin {
		db.Leader = site
	}
}
