package optimizer

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

const (
	observationsPath     = "/v1/observations"
	maxObservationsBytes = 1 << 30
)

// Observation is what the optimizer has seen of a database, and all that is needed to plan for it.
type Observation struct {
	Database string          `json:"database"`
	Store    placement.Store `json:"store"`
	// Leader is the site that leads now, if the sidecars know one.
	Leader string     `json:"leader,omitempty"`
	Sites  []api.Site `json:"sites"`
	// Workload is by "clients in LOCATION". It and the PeriodMs that it covers are decayed by Equation 2.
	Workload placement.Workload `json:"workload"`
	PeriodMs float64            `json:"period_ms"`
	// RTT leads from those clients, and from each site, to each site.
	RTT placement.Matrix `json:"rtt_ms"`
	// ConditionalRounds is how many quorum rounds conditional work takes on Cassandra, if that was measured.
	ConditionalRounds float64 `json:"conditional_rounds,omitempty"`
}

// Group returns where the replicas are.
func (o Observation) Group() placement.Group {
	group := groupOf(o.Store, o.Sites, o.PeriodMs)
	group.MultiWriteRounds = o.ConditionalRounds
	return group
}

func groupOf(store placement.Store, sites []api.Site, intervalMs float64) placement.Group {
	group := placement.Group{Store: store, Interval: intervalMs}
	for _, site := range sites {
		group.Replicas = append(group.Replicas, site.Name)
		group.Voters = append(group.Voters, slices.Repeat([]string{site.Name}, site.Voters)...)
	}
	return group
}

// Observe asks a running optimizer for every database that has had traffic.
func Observe(ctx context.Context, url, token string) (all []Observation, err error) {
	transport := &http.Transport{DisableKeepAlives: true}
	service := endpoint{url: url, token: token, transport: transport, maxAnswer: maxObservationsBytes}
	err = service.call(ctx, observationsPath, nil, &all)
	return all, err
}

// remember adds an interval's counts to those of the past.
func (db *database) remember(workload placement.Workload, interval time.Duration) {
	db.periodMs = placement.Aggregate(db.periodMs, interval.Seconds()*1e3)
	for location, c := range db.clients {
		past := map[placement.Operation]float64{}
		maps.Copy(past, workload[clientPrefix+location])
		for operation, count := range c.past {
			past[operation] = placement.Aggregate(count, past[operation])
		}
		c.past = past
	}
}

func (s *service) observations() []Observation {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := []Observation{}
	for _, db := range s.databases {
		if o := db.observation(s.RTT); o.Workload.Total() > 0 {
			all = append(all, o)
		}
	}
	slices.SortFunc(all, func(a, b Observation) int { return cmp.Compare(a.Database, b.Database) })
	return all
}

func (db *database) observation(file placement.Matrix) Observation {
	o := Observation{
		Database: db.Database,
		Store:    db.store,
		Leader:   db.reportedLeader,
		Workload: placement.Workload{},
		PeriodMs: db.periodMs,
		RTT:      placement.Matrix{},

		ConditionalRounds: db.ConditionalRounds,
	}
	rtt := db.roundTrips(file)
	addTrips := func(from string) {
		o.RTT[from] = map[string]float64{}
		for _, site := range db.sites {
			if ms, known := rtt(from, site.Name); known {
				o.RTT[from][site.Name] = ms
			}
		}
	}
	for _, site := range db.sites {
		o.Sites = append(o.Sites, api.Site{Name: site.Name, Voters: site.Voters})
		addTrips(site.Name)
	}
	for location, c := range db.clients {
		if len(c.past) > 0 {
			o.Workload[clientPrefix+location] = c.past
			addTrips(clientPrefix + location)
		}
	}
	return o
}
