package integration

import (
	"bytes"
	"testing"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func TestPluginReportsOnlyWhenAsked(t *testing.T) {
	first := startSidecar(t)
	second := startSidecar(t)
	for i, node := range shared.cluster.Nodes[:3] {
		c := dialDirectly(t, node)
		query := c.Query("SELECT key FROM system.local")
		plain := c.Must(query)
		if plain.Has(frame.HasPayload) {
			t.Errorf("%s sends a payload unasked", node.IP)
		}
		for sidecars, sidecar := range []*cqltest.Sidecar{first, second} {
			asking, _ := sidecar.Cluster.AskForFeedback(nil, query)
			rest, feedback := cassandra.TakeFeedback(c.Must(asking))
			hasPlugin := i < 2
			if hasPlugin != (feedback.Service > 0) || hasPlugin != (feedback.Clients > sidecars) {
				t.Errorf("%s reports %+v", node.IP, feedback)
			}
			if !bytes.Equal(rest, plain) {
				t.Errorf("%s: without the feedback the reply is %q, want %q", node.IP, rest, plain)
			}
		}
	}
}

func TestApplicationSeesItsOwnPayloadTracingAndWarningsOnly(t *testing.T) {
	sidecar := startSidecar(t, "--policy=round-robin")
	session := connect(t, sidecar)
	client := cqltest.Connect(t, sidecar.Address)
	name := table(t, session, "k int PRIMARY KEY")
	for range 12 {
		if reply := client.Must(client.Query("SELECT * FROM " + name)); reply.Has(frame.HasPayload) {
			t.Fatalf("the feedback shows: %q", reply)
		}
	}
	for range 12 {
		var traced tracer
		query := session.Query("SELECT count(*) FROM " + name)
		rows := query.CustomPayload(map[string][]byte{"app": []byte("mine")}).Trace(&traced).Iter()
		payload := rows.GetCustomPayload()
		warnings := rows.Warnings()
		must(t, rows.Close())
		if len(payload) != 1 || string(payload["app"]) != "mine" || len(warnings) != 1 || !traced {
			t.Fatalf("got payload %q, warnings %q, traced %v", payload, warnings, traced)
		}
	}
}

type tracer bool

var _ gocql.Tracer = new(tracer)

func (t *tracer) Trace(id []byte) { *t = len(id) == 16 }
