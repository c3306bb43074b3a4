package integration

import (
	"testing"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// everyNode is a direct connection to each of the shared cluster's first nodes.
type everyNode []*cqltest.Client

// dialEveryNode returns once they have recovered from what earlier tests did to them.
func dialEveryNode(t *testing.T) everyNode {
	t.Helper()
	var nodes everyNode
	for _, node := range realCluster(t).Nodes[:cluster.Size] {
		c := dialDirectly(t, node)
		const text = "SELECT status FROM system_distributed.view_build_status"
		readFromAll := frame.New(c.Version, frame.OpQuery).LongText(text).Params(frame.All).Frame()
		cqltest.Eventually(t, node.IP+" reaches the others", func() bool { return c.Ask(readFromAll).Err() == nil })
		nodes = append(nodes, c)
	}
	nodes.awaitOneSchema(t)
	return nodes
}

// awaitOneSchema asks each node for its own version, which gossip would bring a second or two later.
func (nodes everyNode) awaitOneSchema(t *testing.T) {
	t.Helper()
	cqltest.Eventually(t, "the nodes have one schema", func() bool {
		versions := map[string]bool{}
		for _, c := range nodes {
			rows := cqltest.Rows(t, c.Must(c.Query("SELECT schema_version FROM system.local")))
			versions[string(rows[0][0])] = true
		}
		return len(versions) == 1
	})
}

// changeSchema runs DDL directly, and returns once every node has it.
func (nodes everyNode) changeSchema(t *testing.T, ddl string) {
	t.Helper()
	nodes[0].Must(nodes[0].Query(ddl))
	nodes.awaitOneSchema(t)
}
