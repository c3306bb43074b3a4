package cassandra

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/ring"
	"github.com/manx-proxy/manx/proxy"
)

// Topology is an unchanging snapshot of the cluster. Its groups hold the nodes of the local
// data center, which reach the others on the sidecar's behalf. Only [Leaders] sends further.
type Topology struct {
	generation int
	facts      facts
	dataCenter string
	ring       *ring.Ring
	// replicas holds the nodes of every data center, and everyNode the local ones.
	replicas  map[string]*proxy.Replica
	everyNode *proxy.Group
	// fewNodes serves what drivers ask about the cluster, which must not make a sidecar connect to every node.
	fewNodes *proxy.Group
	// groups holds the group of each token range, for each keyspace that can be routed by token.
	groups   map[string][]*proxy.Group
	warnings []string
}

// newTopology builds a snapshot. It keeps the replicas of the previous one, which may be nil,
// and with them all that was learned about the nodes.
func newTopology(f facts, dataCenter string, previous *Topology) (*Topology, error) {
	t := &Topology{
		facts:      f,
		dataCenter: dataCenter,
		ring:       ring.New(f.nodes),
		replicas:   map[string]*proxy.Replica{},
		groups:     map[string][]*proxy.Group{},
	}
	if previous != nil {
		t.generation = previous.generation + 1
	}
	var local []*proxy.Replica
	known := map[string]bool{}
	for _, node := range f.nodes {
		replica := proxy.NewReplica(node.Address)
		if previous != nil && previous.replicas[node.Address] != nil {
			replica = previous.replicas[node.Address]
		}
		t.replicas[node.Address] = replica
		if known[node.DataCenter] = true; node.DataCenter == dataCenter {
			local = append(local, replica)
		}
	}
	if len(local) == 0 {
		return nil, &adviceError{
			cause: fmt.Errorf("the cluster has no node in data center %q", dataCenter),
			fix:   fmt.Sprintf("set --data-center to one of %q", slices.Sorted(maps.Keys(known))),
		}
	}
	t.everyNode = proxy.NewGroup(local, nil)
	t.fewNodes = fewOf(t.everyNode)
	t.placeKeyspaces()
	return t, nil
}

// taste makes each sidecar prefer other nodes, and always the same ones.
var taste = maphash.MakeSeed()

func fewOf(all *proxy.Group) *proxy.Group {
	const few = 3
	if len(all.Replicas()) <= few {
		return all
	}
	return proxy.NewGroup(slices.SortedFunc(slices.Values(all.Replicas()), func(a, b *proxy.Replica) int {
		return cmp.Compare(maphash.String(taste, a.Address()), maphash.String(taste, b.Address()))
	})[:few], all)
}

func (t *Topology) placeKeyspaces() {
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
			byPlacement[placement] = t.place(placement, shared)
		}
		t.groups[keyspace] = byPlacement[placement]
	}
}

// systemKeyspaces see too little traffic to be worth a table of replicas each.
var systemKeyspaces = []string{"system", "system_auth", "system_distributed", "system_schema", "system_traces"}

func (t *Topology) place(placement ring.Placement, shared groupSet) []*proxy.Group {
	groups := make([]*proxy.Group, t.ring.Len())
	for i, nodes := range t.ring.Replicas(placement) {
		groups[i] = shared.of(t, nodes, t.everyNode)
	}
	return groups
}

// groupSet lets token ranges with the same replicas share a group.
type groupSet map[groupKey]*proxy.Group

type groupKey struct {
	members  string
	fallback *proxy.Group
}

// of keeps the nodes in ring order, since the first is the leader of their partitions.
func (s groupSet) of(t *Topology, nodes []*ring.Node, fallback *proxy.Group) *proxy.Group {
	if len(nodes) == 0 {
		return fallback
	}
	var members strings.Builder
	for _, node := range nodes {
		members.WriteString(node.Address + " ")
	}
	key := groupKey{members.String(), fallback}
	if s[key] == nil {
		replicas := make([]*proxy.Replica, len(nodes))
		for i, node := range nodes {
			replicas[i] = t.replicas[node.Address]
		}
		s[key] = proxy.NewGroup(replicas, fallback)
	}
	return s[key]
}

// Group returns the local replicas of a partition key. If the key is nil or its replicas are
// unknown, it returns every local node; outside the users' keyspaces, a few of them.
func (t *Topology) Group(keyspace string, key []byte) *proxy.Group {
	if groups := t.groups[keyspace]; key != nil && groups != nil {
		return groups[t.ring.RangeOf(ring.TokenOf(key))]
	}
	if !t.HasKeyspace(keyspace) || slices.Contains(systemKeyspaces, keyspace) {
		return t.fewNodes
	}
	return t.everyNode
}

// LocalNodes returns every node of the local data center.
func (t *Topology) LocalNodes() []*proxy.Replica { return t.everyNode.Replicas() }

// ReplicationFactor returns how many replicas a keyspace has in all data centers, or 0 if that is not known.
func (t *Topology) ReplicationFactor(keyspace string) (n int) {
	for option, value := range t.facts.keyspaces[keyspace] {
		factor, err := strconv.Atoi(value)
		if option != "class" && (err != nil || t.groups[keyspace] == nil) {
			return 0 // transient replicas, or a strategy of somebody's own
		}
		n += factor
	}
	return n
}

// ClusterName returns the cluster's name.
func (t *Topology) ClusterName() string { return t.facts.clusterName }

// DataCenter returns the local data center.
func (t *Topology) DataCenter() string { return t.dataCenter }

// LocalColumns returns the columns of system.local, in the order of "SELECT *".
func (t *Topology) LocalColumns() []string { return t.facts.localColumns }

// Generation differs between any two snapshots of a cluster.
func (t *Topology) Generation() int { return t.generation }

// PartitionKey returns the columns of a table's partition key, in order, or nil if it is unknown.
func (t *Topology) PartitionKey(keyspace, table string) []Column {
	return t.facts.keys[tableName{keyspace, table}]
}

// CQLVersion returns the version of the query language.
func (t *Topology) CQLVersion() string { return t.facts.cqlVersion }

// MaxVersion returns the highest protocol version that every node speaks.
func (t *Topology) MaxVersion() frame.Version {
	if t.facts.lacksV5 {
		return frame.V4
	}
	return frame.V5
}

// Warnings say what cannot be routed by token.
func (t *Topology) Warnings() []string { return t.warnings }

func (t *Topology) isAllLocal() bool { return len(t.LocalNodes()) == len(t.replicas) }

// HasKeyspace reports whether a keyspace exists.
func (t *Topology) HasKeyspace(name string) bool {
	_, found := t.facts.keyspaces[name]
	return found
}
