package integration

import (
	"context"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/testkit/faulttest"
)

func TestPromisesHoldUnderFaults(t *testing.T) {
	nodes := realCluster(t).Nodes
	session := connectDirectly(t)
	exec(t, session, "CREATE TABLE app.items (key blob PRIMARY KEY, value blob)")
	exec(t, session, "CREATE TABLE app.counters (key blob PRIMARY KEY, n counter)")
	session.Close()

	faulttest.Run(t, faulttest.Stage{
		Sidecar:  startSidecar(t),
		Keyspace: "app",
		AtOnce:   1,
		Address:  func(i int) string { return nodes[i].Address() },
		Faults: []faulttest.Fault{
			{Name: "kill", Lasts: time.Second, Inflict: func(i int) func() {
				nodes[i].Kill()
				return func() { must(t, nodes[i].Restart(context.Background())) }
			}},
			// gocql gives up after 11 s, and manx after 12 s.
			{Name: "freeze", Lasts: 13 * time.Second, Inflict: func(i int) func() {
				nodes[i].Freeze()
				return nodes[i].Thaw
			}},
		},
	})
}
