package integration

import (
	"strings"
	"testing"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// failuresAmong sends reads all at once, so that the coordinator uses both of its peers.
func failuresAmong(c *cqltest.Client, read frame.Frame) (failures int) {
	const reads = 30
	for stream := range int16(reads) {
		c.Send(stream, read)
	}
	for range reads {
		if c.Receive().Err() != nil {
			failures++
		}
	}
	return failures
}

// No sidecar takes part: the plugin serves every client.
func TestCoordinatorGoesRoundAFrozenReplica(t *testing.T) {
	nodes := realCluster(t).Nodes
	admin := connectDirectly(t)
	c := dialDirectly(t, nodes[0])
	reads := map[string]frame.Frame{}
	// Left to Cassandra, a wait that is longer than the read's timeout means no speculation.
	for table, retry := range map[string]string{"never": "NONE", "patient": "60000ms"} {
		exec(t, admin, "CREATE TABLE app."+table+" (k int PRIMARY KEY) WITH speculative_retry = '"+retry+"'")
		reads[table] = c.Prepare("SELECT * FROM app." + table + " WHERE k = 1")(frame.LocalQuorum)
		c.Must(reads[table])
	}
	whileFrozen := func(node *cluster.Node, do func()) {
		node.Freeze()
		defer node.Thaw()
		do()
	}

	whileFrozen(nodes[2], func() {
		if failuresAmong(c, reads["never"]) == 0 {
			t.Error("no read timed out, although its table forbids speculation")
		}
	})
	whileFrozen(nodes[1], func() {
		if failures := failuresAmong(c, reads["patient"]); failures > 0 {
			t.Errorf("%d reads waited for the frozen replica until they timed out", failures)
		}
		// The replica now owes answers, so it ranks last. Without speculation, a read that is sent to it times out.
		for range 40 {
			c.Must(reads["never"])
		}
	})
}

func TestTableThatWaitsForAFrozenReplicaIsNamedUntilItIsAltered(t *testing.T) {
	sidecar := startSidecar(t, "--policy=round-robin")
	session := connect(t, sidecar)
	name := table(t, session, "k int PRIMARY KEY")
	keyspace, bare, _ := strings.Cut(name, ".")
	fix := `ALTER TABLE "` + keyspace + `"."` + bare + `" WITH speculative_retry = 'MIN(99p,10ms)';`
	isOnPage := func() bool {
		// The read is at QUORUM, and in its turn goes to the node without the plugin.
		exec(t, session, "SELECT * FROM "+name+" WHERE k = ?", 1)
		return strings.Contains(sidecar.Get(t, "/"), name)
	}
	cqltest.Eventually(t, "the page names the table", isOnPage)
	if report, _ := runDoctor(t, sidecarFlags(t)...); !strings.Contains(report, fix) {
		t.Fatalf("want %s in:\n%s", fix, report)
	}
	exec(t, session, fix)
	cqltest.Eventually(t, "the page no longer names the table", func() bool { return !isOnPage() })
	if report, _ := runDoctor(t, sidecarFlags(t)...); strings.Contains(report, fix) {
		t.Errorf("the advice stands although it was taken:\n%s", report)
	}
}
