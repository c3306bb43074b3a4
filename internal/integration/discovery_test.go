package integration

import (
	"bytes"
	"net"
	"strings"
	"testing"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// namesARealNode reports whether a reply holds a node's address, as bytes or as text.
func namesARealNode(reply frame.Frame) bool {
	for _, n := range shared.cluster.Nodes {
		if bytes.Contains(reply, net.ParseIP(n.IP).To4()) || bytes.Contains(reply, []byte(n.IP)) {
			return true
		}
	}
	return false
}

func TestDiscoveryNeverNamesARealNode(t *testing.T) {
	through := cqltest.Connect(t, startSidecar(t, "--policy=round-robin").Address)
	direct := dialDirectly(t, shared.cluster.Nodes[0])
	for _, c := range []*cqltest.Client{through, direct} {
		c.Must(c.Query("USE system"))
	}
	peer := "'" + shared.cluster.Nodes[1].IP + "'"
	for _, query := range []string{
		"SELECT * FROM system.local WHERE key='local'",
		"select * from LOCAL where key = 'local' limit 1;",
		`/* hello */ SELECT "rpc_address", rpc_address FROM "system" . "local" -- bye` + "\n",
		"SELECT JSON * FROM local",
		"SELECT JSON listen_address AS a, tokens FROM local",
		"SELECT toJson(rpc_address), cast(broadcast_address AS text), writetime(rpc_address) FROM local",
		"SELECT max(rpc_address), count(*) FROM local",
		"SELECT [rpc_address, listen_address] FROM local",
		"SELECT inetAsBlob(rpc_address) FROM local",
		"SELECT * FROM system.peers",
		"SELECT * FROM peers_v2;",
		"SELECT JSON peer, native_address FROM peers_v2 LIMIT 5",
		"SELECT DISTINCT peer FROM peers",
		"SELECT max(peer), count(*) FROM peers",
		"SELECT peer, count(*) FROM peers_v2 GROUP BY peer",
		"SELECT peer, (duration)1hFROM peers PER PARTITION LIMIT 1",
		"SELECT * FROM peers WHERE peer = " + peer,
		"SELECT * FROM peers_v2 WHERE peer IN (" + peer + ") AND peer_port = 7000 ORDER BY peer_port",
		"SELECT * FROM peers WHERE data_center = 'dc1' ALLOW FILTERING",
		"SELECT * FROM peers WHERE token(peer) >= token(" + peer + ")",
		"SELECT DISTINCT peer FROM peers WHERE token(peer) >= token(" + peer + ")",
		"SELECT * FROM peers WHERE token(peer) = token(" + peer + ") AND peer = " + peer +
			" AND rack = 'rack1' ALLOW FILTERING",
	} {
		t.Run(query, func(t *testing.T) {
			if reply := direct.Ask(direct.Query(query)); !namesARealNode(reply) {
				t.Fatalf("directly it names no node, so it tests nothing: %q", reply)
			}
			for range 3 {
				if reply := through.Ask(through.Query(query)); reply.Err() != nil || namesARealNode(reply) {
					t.Fatalf("as a query: %q", reply)
				}
			}
			execute := through.Prepare(query)
			for range 3 {
				if reply := through.Ask(execute(frame.One)); reply.Err() != nil || namesARealNode(reply) {
					t.Fatalf("prepared: %q", reply)
				}
			}
		})
	}
}

func TestSidecarIsTheSameNodeWhoeverAnswers(t *testing.T) {
	sidecar := startSidecar(t, "--policy=round-robin")
	client := cqltest.Connect(t, sidecar.Address)
	answers := map[string]bool{}
	for range 30 {
		query := "SELECT JSON cluster_name, data_center, rpc_address, host_id, rack, tokens FROM system.local"
		answers[string(cqltest.Rows(t, client.Must(client.Query(query)))[0][0])] = true
	}
	const wantStart = `{"cluster_name": "manx lab", "data_center": "dc1", "rpc_address": "127.0.0.1",`
	for answer := range answers {
		if len(answers) != 1 || !strings.HasPrefix(answer, wantStart) {
			t.Errorf("one of %d different answers is %s", len(answers), answer)
		}
	}
	count := cqltest.Rows(t, client.Must(client.Query("SELECT count(*) FROM system.peers")))[0][0]
	if !bytes.Equal(count, make([]byte, 8)) {
		t.Errorf("the count of peers is %v", count)
	}
}
