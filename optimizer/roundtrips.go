package optimizer

import (
	"strings"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

const (
	// clientPrefix keeps a location apart from a site of the same name.
	clientPrefix = "clients in "
	// besideMs is the round trip within which sidecars count as being beside a site.
	besideMs = 10
)

// clients is the sidecars of one location, merged, so that memory does not grow with the fleet.
type clients struct {
	counts    map[placement.Operation]float64
	latencies map[placement.Operation]api.Latency
	trips     map[string]mean
	// rtt is the mean round trip to each site that was reached, as of the last interval with a report.
	rtt map[string]float64
	// past is the decayed counts of earlier intervals. A round replaces the map and never changes it.
	past        map[placement.Operation]float64
	quietRounds int
	reported    bool
}

type mean struct{ sum, n float64 }

func newClients() *clients {
	return &clients{
		counts:    map[placement.Operation]float64{},
		latencies: map[placement.Operation]api.Latency{},
		trips:     map[string]mean{},
	}
}

func (c *clients) add(db *api.Database) {
	c.reported = true
	for operation, count := range db.Counts {
		c.counts[operation] += count
	}
	for operation, latency := range db.Latencies {
		c.latencies[operation] = c.latencies[operation].Plus(latency)
	}
	for _, site := range db.Sites {
		m, known := c.trips[site.Name]
		if site.RTT > 0 && (known || len(c.trips) < maxSites) {
			c.trips[site.Name] = mean{m.sum + site.RTT, m.n + 1}
		}
	}
}

// closeInterval returns the interval's counts.
func (c *clients) closeInterval() map[placement.Operation]float64 {
	c.quietRounds++
	if !c.reported {
		return nil
	}
	counts := c.counts
	past := c.past
	rtt := map[string]float64{}
	for site, m := range c.trips {
		rtt[site] = m.sum / m.n
	}
	*c = *newClients()
	c.past = past
	c.rtt = rtt
	return counts
}

func (db *database) isReachable(site string) bool {
	for _, c := range db.clients {
		if c.rtt[site] > 0 {
			return true
		}
	}
	return false
}

// roundTrips knows the trip from clients to a site by their reports. Between two sites it takes that
// of sidecars beside either, or else the store's own measure, or else the file's.
func (db *database) roundTrips(file placement.Matrix) placement.RTT {
	beside := placement.Matrix{}
	for _, c := range db.clients {
		for site, ms := range c.rtt {
			closest, found := beside[site][site]
			if ms <= besideMs && (!found || ms < closest) {
				beside[site] = c.rtt
			}
		}
	}
	return func(from, to string) (float64, bool) {
		if location, isClient := strings.CutPrefix(from, clientPrefix); isClient && db.clients[location] != nil {
			ms, known := db.clients[location].rtt[to]
			return ms, known
		}
		for _, source := range []placement.Matrix{beside, db.peerRTT, file} {
			if ms, known := source.RTT(from, to); known {
				return ms, true
			}
			if ms, known := source.RTT(to, from); known {
				return ms, true
			}
		}
		return 0, false
	}
}
