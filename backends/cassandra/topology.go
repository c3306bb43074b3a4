package cassandra

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/cql/ring"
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
	nodes     map[*proxy.Replica]*node
	// byHostID holds the local nodes in an order on which all sidecars agree, whatever addresses they use.
	byHostID *proxy.Group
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
		nodes:      map[*proxy.Replica]*node{},
		groups:     map[string][]*proxy.Group{},
	}
	if previous != nil {
		t.generation = previous.generation + 1
	}
	var local []*proxy.Replica
	known := map[string]bool{}
	for _, place := range f.nodes {
		n := previous.carryOver(place.Address, f.members[place.Address])
		t.replicas[place.Address] = n.replica
		t.nodes[n.replica] = n
		known[place.DataCenter] = true
		if place.DataCenter == dataCenter {
			local = append(local, n.replica)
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
	t.byHostID = proxy.NewGroup(slices.SortedFunc(slices.Values(local), func(a, b *proxy.Replica) int {
		return cmp.Compare(t.nodes[a].hostID, t.nodes[b].hostID)
	}), nil)
	t.placeKeyspaces()
	return t, nil
}

// carryOver returns the node for the next topology: this one's, unless it has moved or been replaced.
func (t *Topology) carryOver(address string, m member) *node {
	old := t.nodeByID(m.hostID)
	if old != nil && old.replica.Address() == address && reflect.DeepEqual(old.member, m) {
		return old
	}
	n := newNode(address, m)
	if old != nil {
		n.working.Store(old.working.Load())
	}
	return n
}

// allNodes returns those of every data center. The topology may be nil.
func (t *Topology) allNodes() map[*proxy.Replica]*node {
	if t == nil {
		return nil
	}
	return t.nodes
}

// nodeByID returns nil for a stranger. The topology may be nil.
func (t *Topology) nodeByID(hostID string) *node {
	for _, n := range t.allNodes() {
		if n.hostID == hostID {
			return n
		}
	}
	return nil
}

func (t *Topology) isLocal(n *node) bool {
	return n != nil && slices.Contains(t.LocalNodes(), n.replica)
}

// nodesToTry returns the local nodes in random order, but the few that serve drivers' questions first.
func (t *Topology) nodesToTry() (nodes []*node) {
	for _, r := range slices.Concat(shuffled(t.fewNodes.Replicas()), shuffled(t.LocalNodes())) {
		if !slices.Contains(nodes, t.nodes[r]) {
			nodes = append(nodes, t.nodes[r])
		}
	}
	return nodes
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

// OneNode returns the local nodes in the order in which every sidecar prefers them for what must not
// move between nodes, such as DDL.
func (t *Topology) OneNode() *proxy.Group { return t.byHostID }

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

// Partitioner returns the name of the partitioner's class.
func (t *Topology) Partitioner() string { return t.facts.partitioner }

// commonColumns are those of system.local that every release since 3.0 has.
var commonColumns = strings.Fields(`key bootstrapped broadcast_address cluster_name cql_version data_center
	gossip_generation host_id listen_address native_protocol_version partitioner rack release_version rpc_address
	schema_version tokens truncated_at`)

// LocalColumns returns the columns of system.local that every node has, in the order of "SELECT *".
func (t *Topology) LocalColumns() []string {
	if len(t.facts.releases()) == 1 {
		return t.facts.localColumns
	}
	return slices.DeleteFunc(slices.Clone(t.facts.localColumns), func(column string) bool {
		return !slices.Contains(commonColumns, column)
	})
}

// Generation differs between any two snapshots of a cluster.
func (t *Topology) Generation() int { return t.generation }

// PartitionKey returns the columns of a table's partition key, in order, or nil if it is unknown.
func (t *Topology) PartitionKey(keyspace, table string) []Column {
	return t.facts.tables[tableName{keyspace, table}].key
}

// HasCounter reports whether a table is known to hold counters.
func (t *Topology) HasCounter(keyspace, table string) bool {
	return t.facts.tables[tableName{keyspace, table}].hasCounter
}

// CQLVersion returns the version of the query language.
func (t *Topology) CQLVersion() string { return t.facts.cqlVersion }

// MaxVersion returns the highest protocol version that every node speaks.
func (t *Topology) MaxVersion() frame.Version {
	for _, m := range t.facts.members {
		if strings.HasPrefix(m.release, "3.") {
			return frame.V4
		}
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
