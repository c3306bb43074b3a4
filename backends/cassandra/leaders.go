package cassandra

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/cql/ring"
	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
	"github.com/manx-proxy/manx/proxy"
)

// countedOperations are those that Cassandra has. It serves a bounded read as a strong one.
var countedOperations = [...]placement.Operation{
	placement.WeakRead, placement.StrongRead, placement.Write, placement.MultiWrite,
}

// operationCounts has a keyspace's count of each of countedOperations.
type operationCounts [len(countedOperations)]atomic.Int64

// Leaders counts each keyspace's operations for the optimizer, and routes by its advice.
// Route is safe for concurrent use.
type Leaders struct {
	cluster *Cluster
	// byRack makes sites of racks in place of data centers.
	byRack bool
	counts sync.Map // from keyspace to *operationCounts
	advice atomic.Pointer[map[string]*advisedSite]
}

// advisedSite is a keyspace's recommended site, and that site's replicas for each token range.
type advisedSite struct {
	name     string
	isLocal  bool
	topology *Topology
	groups   []*proxy.Group
}

// NewLeaders returns leaders without advice.
func NewLeaders(c *Cluster, byRack bool) *Leaders {
	l := &Leaders{cluster: c, byRack: byRack}
	l.advice.Store(&map[string]*advisedSite{})
	return l
}

// Route counts an operation, and returns the key's replicas in the recommended site. It returns nil
// if there is none, or if that is in another data center and the request may not leave this one.
func (l *Leaders) Route(keyspace string, key []byte, operation placement.Operation, mayLeave bool) *proxy.Group {
	if key == nil || l.cluster.Topology().groups[keyspace] == nil {
		return nil
	}
	countAs := operation
	isConfined := !mayLeave && !l.cluster.Topology().isAllLocal()
	if isConfined {
		countAs = placement.WeakRead // whose latency does not depend on the leader either
	}
	l.count(keyspace, countAs)

	site := (*l.advice.Load())[keyspace]
	if site == nil || operation == placement.WeakRead {
		return nil
	}
	if !mayLeave && !site.isLocal {
		return nil
	}
	return site.groups[site.topology.ring.RangeOf(ring.TokenOf(key))]
}

func (l *Leaders) count(keyspace string, operation placement.Operation) {
	counts, found := l.counts.Load(keyspace)
	if !found {
		counts, _ = l.counts.LoadOrStore(keyspace, new(operationCounts))
	}
	i := slices.Index(countedOperations[:], operation)
	counts.(*operationCounts)[i].Inc()
}

// take returns the counts, and starts them again from zero.
func (c *operationCounts) take() map[placement.Operation]float64 {
	taken := map[placement.Operation]float64{}
	for i, operation := range countedOperations {
		taken[operation] = float64(c[i].Swap(0))
	}
	return taken
}

func (l *Leaders) siteOf(n *ring.Node) string {
	if l.byRack {
		return n.DataCenter + "/" + n.Rack
	}
	return n.DataCenter
}

func databaseName(t *Topology, keyspace string) string {
	return "cassandra/" + t.ClusterName() + "/" + keyspace
}

// Report implements [api.Backend].
func (l *Leaders) Report(ctx context.Context) (databases []api.Database) {
	t := l.cluster.Topology()
	trips := l.measure(ctx, t)
	for name, counts := range l.counts.Range {
		keyspace := name.(string)
		db := api.Database{
			Name:   databaseName(t, keyspace),
			Store:  placement.Cassandra,
			Counts: counts.(*operationCounts).take(),
		}
		if site := (*l.advice.Load())[keyspace]; site != nil {
			db.Leader = site.name
		}
		voters := l.voters(t, keyspace)
		for _, site := range slices.Sorted(maps.Keys(voters)) {
			db.Sites = append(db.Sites, api.Site{Name: site, Voters: voters[site], RTT: trips[site]})
		}
		if db.Sites == nil {
			l.counts.Delete(keyspace) // it has been dropped
			continue
		}
		databases = append(databases, db)
	}
	return databases
}

// voters counts a keyspace's replicas in each site, taking the first token range for all.
func (l *Leaders) voters(t *Topology, keyspace string) map[string]int {
	voters := map[string]int{}
	seen := map[string]bool{}
	for _, node := range t.facts.nodes {
		p, err := ring.ParsePlacement(t.facts.keyspaces[keyspace], node.DataCenter)
		if err != nil || seen[node.DataCenter] {
			continue
		}
		seen[node.DataCenter] = true
		for _, replicas := range t.ring.Replicas(p) {
			for _, replica := range replicas {
				voters[l.siteOf(replica)]++
			}
			break
		}
	}
	return voters
}

// measure returns the round trip, in milliseconds, to the first node of each site that answers.
func (l *Leaders) measure(ctx context.Context, t *Topology) map[string]float64 {
	sites := map[string][]*proxy.Replica{}
	for _, node := range t.facts.nodes {
		site := l.siteOf(&node)
		sites[site] = append(sites[site], t.replicaOf(&node))
	}
	var mu sync.Mutex
	var pings sync.WaitGroup
	trips := map[string]float64{}
	for site, nodes := range sites {
		pings.Go(func() {
			trip, err := firstToAnswer(ctx, nodes, l.ping, func(time.Duration) {})
			if err != nil {
				return
			}
			mu.Lock()
			defer mu.Unlock()
			trips[site] = trip.Seconds() * 1e3
		})
	}
	pings.Wait()
	return trips
}

// ping takes the quicker of two heartbeats, since the first may have to connect.
func (l *Leaders) ping(ctx context.Context, node *proxy.Replica) (time.Duration, error) {
	var trips [2]time.Duration
	for i := range trips {
		began := time.Now()
		own := l.cluster.Own()
		if _, err := own.Ask(ctx, node, frame.New(own.profile.Version, frame.OpOptions).Frame()); err != nil {
			return 0, err
		}
		trips[i] = time.Since(began)
	}
	return min(trips[0], trips[1]), nil
}

// Follow implements [api.Backend].
func (l *Leaders) Follow(advice map[string]api.Advice) {
	t := l.cluster.Topology()
	old := *l.advice.Load()
	next := map[string]*advisedSite{}
	for keyspace := range t.groups {
		name := advice[databaseName(t, keyspace)].Leader
		site := old[keyspace]
		isCurrent := site != nil && site.name == name && site.topology == t
		if !isCurrent {
			site = l.findSite(t, keyspace, name)
		}
		if site != nil {
			next[keyspace] = site
		}
	}
	l.advice.Store(&next)
}

// findSite returns a site with its replicas of a keyspace, or nil if either is unknown.
func (l *Leaders) findSite(t *Topology, keyspace, site string) *advisedSite {
	i := slices.IndexFunc(t.facts.nodes, func(n ring.Node) bool { return l.siteOf(&n) == site })
	if i < 0 {
		return nil
	}
	dataCenter := t.facts.nodes[i].DataCenter
	p, err := ring.ParsePlacement(t.facts.keyspaces[keyspace], dataCenter)
	if err != nil {
		return nil
	}
	isElsewhere := func(n *ring.Node) bool { return l.siteOf(n) != site }
	groups := slices.Clone(t.groups[keyspace]) // each local group becomes the fallback of the site's
	shared := groupSet{}
	for i, nodes := range t.ring.Replicas(p) {
		groups[i] = shared.groupOf(t, slices.DeleteFunc(nodes, isElsewhere), groups[i])
	}
	return &advisedSite{name: site, isLocal: dataCenter == t.dataCenter, topology: t, groups: groups}
}
