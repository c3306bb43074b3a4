package cassandra

import (
	"slices"
	"sync"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/ring"
	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
	"github.com/manx-proxy/manx/proxy"
)

// Leaders counts each keyspace's operations for the optimizer, and routes by its advice.
// All but Report and Follow are safe for concurrent use.
type Leaders struct {
	cluster *Cluster
	// byRack makes sites of racks in place of data centers.
	byRack bool
	usages sync.Map // from keyspace to *usage
	advice atomic.Pointer[map[string]*advisedSite]
}

// advisedSite is a keyspace's recommended site, and that site's replicas for each token range.
type advisedSite struct {
	name     string
	isLocal  bool
	topology *Topology
	groups   []*proxy.Group
	members  map[*proxy.Replica]bool
	health   siteHealth
}

// NewLeaders returns leaders without advice.
func NewLeaders(c *Cluster, byRack bool) *Leaders {
	l := &Leaders{cluster: c, byRack: byRack}
	l.advice.Store(&map[string]*advisedSite{})
	return l
}

// Route counts an operation, and returns the key's replicas in the recommended site. It returns nil
// if there is none, or if that is in another data center which fails, or for which the request may not leave.
func (l *Leaders) Route(keyspace string, key []byte, operation placement.Operation, mayLeave bool) *proxy.Group {
	if key == nil || l.cluster.Topology().groups[keyspace] == nil {
		return nil
	}
	countAs := operation
	isConfined := !mayLeave && !l.cluster.Topology().isAllLocal()
	if isConfined {
		countAs = placement.WeakRead // whose latency does not depend on the leader either
	}
	l.usageOf(keyspace).count(countAs)

	site := (*l.advice.Load())[keyspace]
	if site == nil || operation == placement.WeakRead {
		return nil
	}
	if !mayLeave && !site.isLocal {
		return nil
	}
	group := site.groups[site.topology.ring.RangeOf(ring.TokenOf(key))]
	if !site.isLocal && !site.health.admits(site.topology.areAllDown(group)) {
		return nil
	}
	return group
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
	members := map[*proxy.Replica]bool{}
	for _, n := range t.facts.nodes {
		members[t.replicaOf(&n)] = !isElsewhere(&n)
	}
	return &advisedSite{name: site, isLocal: dataCenter == t.dataCenter, topology: t, groups: groups, members: members}
}
