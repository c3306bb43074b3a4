package cql

import (
	"crypto/sha256"
	"fmt"
	"net/netip"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cqltext"
)

// asksAboutNodes reports whether a statement reads the tables from which drivers learn of nodes.
func asksAboutNodes(s cqltext.Summary) bool {
	return s.Verb == cqltext.Select && s.Keyspace == "system" &&
		(s.Table == "local" || s.Table == "peers" || s.Table == "peers_v2")
}

// disguise rewrites a query on those tables so that its answer shows the sidecar as the only node.
// Cassandra still runs it, so aliases, functions, JSON, markers and errors are all its own.
// The second result says whether the query is a driver's check for schema agreement.
func disguise(text, table string, t *cassandra.Topology, self netip.AddrPort) (string, bool) {
	selection, ok := cqltext.ParseSelect(text)
	switch {
	case !ok:
		return text, false
	case table == "local":
		return selection.Substitute(identity(t, self), t.LocalColumns()), selection.SelectsOnly("schema_version")
	}
	// Cassandra takes one condition on each column, so the first that the query leaves free gets one
	// that no peer meets.
	switch {
	case !selection.Restricts("token"):
		return selection.Restrict("token(peer) = token('0.0.0.0')", false), false
	case !selection.Restricts("peer"):
		return selection.Restrict("peer = '0.0.0.0'", false), false
	case !selection.Restricts("rack"):
		return selection.Restrict("rack = 'manx hides peers'", true), false
	default:
		return selection.Restrict("release_version = 'manx hides peers'", true), false
	}
}

// identity returns the terms that replace the columns of system.local which differ between nodes.
func identity(t *cassandra.Topology, self netip.AddrPort) map[string]string {
	address := "(inet)" + cqltext.QuoteText(self.Addr().String())
	id := sha256.Sum256([]byte(t.ClusterName() + "\x00" + self.String()))
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // the version and variant of a random UUID
	return map[string]string{
		"broadcast_address": address,
		"listen_address":    address,
		"rpc_address":       address,
		"rpc_port":          fmt.Sprintf("(int)%d", self.Port()),
		"host_id":           fmt.Sprintf("(uuid)%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:16]),
		"data_center":       "(text)" + cqltext.QuoteText(t.DataCenter()),
		"rack":              "(text)'manx'",
		"tokens":            "(set<text>){'00'}", // a token that every partitioner can read
	}
}
