package cassandra

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/ring"
	"github.com/manx-proxy/manx/proxy"
)

// systemKeyspaces see too little traffic to be worth a table of replicas each.
var systemKeyspaces = []string{"system", "system_auth", "system_distributed", "system_schema", "system_traces"}

// preferenceSeed differs in each process, so that the sidecars of a fleet prefer different nodes.
var preferenceSeed = maphash.MakeSeed()

// fewOf returns a group of the few nodes that this sidecar always prefers, which falls back on all.
func fewOf(all *proxy.Group) *proxy.Group {
	const few = 3
	if len(all.Replicas()) <= few {
		return all
	}
	rank := func(r *proxy.Replica) uint64 { return maphash.String(preferenceSeed, r.Address()) }
	byRank := func(a, b *proxy.Replica) int { return cmp.Compare(rank(a), rank(b)) }
	preferred := slices.SortedFunc(slices.Values(all.Replicas()), byRank)
	return proxy.NewGroup(preferred[:few], all)
}

// placeKeyspaces fills in the groups of each keyspace, or a warning if it cannot be routed by token.
func (t *Topology) placeKeyspaces() {
	t.groups = map[string][]*proxy.Group{}
	if t.ring.Len() == 0 {
		t.warnings = append(t.warnings, fmt.Sprintf("partitioner %s is not supported", t.facts.partitioner))
		return
	}
	byPlacement := map[ring.Placement][]*proxy.Group{}
	shared := groupSet{}
	for keyspace, replication := range t.facts.keyspaces {
		if slices.Contains(systemKeyspaces, keyspace) {
			continue
		}
		placement, err := ring.ParsePlacement(replication, t.dataCenter)
		if err != nil {
			t.warnings = append(t.warnings, fmt.Sprintf("keyspace %s: %v", keyspace, err))
			continue
		}
		if byPlacement[placement] == nil {
			byPlacement[placement] = t.groupsByRange(placement, shared)
		}
		t.groups[keyspace] = byPlacement[placement]
	}
}

// groupsByRange returns the group of each token range.
func (t *Topology) groupsByRange(placement ring.Placement, shared groupSet) []*proxy.Group {
	groups := make([]*proxy.Group, t.ring.Len())
	for i, nodes := range t.ring.Replicas(placement) {
		groups[i] = shared.groupOf(t, nodes, t.allLocal)
	}
	return groups
}

// groupSet lets token ranges with the same replicas share a group.
type groupSet map[groupKey]*proxy.Group

type groupKey struct {
	members  string
	fallback *proxy.Group
}

// groupOf returns the group of the nodes, or the fallback if there are none.
// It keeps them in ring order, since the first is the leader of their partitions.
func (s groupSet) groupOf(t *Topology, nodes []*ring.Node, fallback *proxy.Group) *proxy.Group {
	if len(nodes) == 0 {
		return fallback
	}
	var members strings.Builder
	for _, node := range nodes {
		members.WriteString(node.Address + " ")
	}
	key := groupKey{members: members.String(), fallback: fallback}
	if s[key] == nil {
		replicas := make([]*proxy.Replica, len(nodes))
		for i, node := range nodes {
			replicas[i] = t.replicaOf(node)
		}
		s[key] = proxy.NewGroup(replicas, fallback)
	}
	return s[key]
}
