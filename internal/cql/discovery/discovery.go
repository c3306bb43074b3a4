// Package discovery makes the answers to drivers' questions about a cluster show one node: the sidecar.
// Cassandra still runs each query, so aliases, functions, JSON, markers and errors are all its own.
package discovery

import (
	"fmt"
	"net/netip"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
)

// AsksAboutNodes reports whether a statement reads the tables from which drivers learn of nodes.
func AsksAboutNodes(s cqltext.Summary) bool {
	isNodeTable := s.Table == "local" || s.Table == "peers" || s.Table == "peers_v2"
	return s.Verb == cqltext.Select && s.Keyspace == "system" && isNodeTable
}

// Cluster is what [Disguise] needs to know of the real cluster.
type Cluster interface {
	ClusterName() string
	DataCenter() string
	Partitioner() string
	LocalColumns() []string
}

// Query is what a real node is asked in place of a client's question about the nodes.
type Query struct {
	// Text takes the place of the client's.
	Text string
	// NeedsMask is set if the answer must pass through Mask, for which its rows need their description.
	NeedsMask bool
	// SelectsAll is set if the answer's columns depend on the node's release.
	SelectsAll bool
	// ShowsVersion is set if the answer has the schema's version.
	ShowsVersion bool
	// ChecksAgreement is set if the client seems to ask only in order to see whether the nodes agree on the schema.
	ChecksAgreement bool

	// columns names the table's column for each cell of a row. It is nil for "*", where the answer names them.
	columns []string
}

// Disguise returns the query to send for one on the given table, from a client that knows the sidecar as self.
func Disguise(text, table string, cluster Cluster, self netip.AddrPort) Query {
	selection, ok := cqltext.ParseSelect(text)
	switch {
	case !ok:
		return Query{Text: text}
	case table != "local":
		return Query{Text: withoutPeers(selection)}
	}
	q := Query{Text: text, SelectsAll: selection.SelectsAll()}
	q.ShowsVersion = q.SelectsAll || selection.Mentions("schema_version")
	// A driver that is connecting also wants the data center, and must not be kept waiting.
	q.ChecksAgreement = selection.Mentions("schema_version") && !selection.Mentions("data_center")

	// Plain columns are replaced in the answer, which works on any server and any release.
	// Anything computed from them needs constants in the query.
	q.columns, q.NeedsMask = selection.PlainColumns()
	if !q.NeedsMask {
		terms := map[string]string{}
		for column, value := range identity(cluster, self) {
			terms[column] = value.term
		}
		q.Text = selection.Substitute(terms, cluster.LocalColumns())
	}
	return q
}

// withoutPeers adds a condition that no peer meets. Cassandra allows one condition on each column,
// so it goes on the first column that the query leaves free.
func withoutPeers(selection cqltext.Selection) string {
	switch {
	case !selection.Restricts("token"):
		return selection.Restrict("token(peer) = token('0.0.0.0')", false)
	case !selection.Restricts("peer"):
		return selection.Restrict("peer = '0.0.0.0'", false)
	case !selection.Restricts("rack"):
		return selection.Restrict("rack = 'manx hides peers'", true)
	default:
		return selection.Restrict("release_version = 'manx hides peers'", true)
	}
}

// Mask returns a node's rows with the sidecar in place of the node.
func (q *Query) Mask(reply frame.Frame, cluster Cluster, self netip.AddrPort) (frame.Frame, error) {
	table, err := frame.ParseTable(reply)
	if err != nil {
		return nil, err
	}
	columns := q.columns
	if columns == nil {
		columns = table.Columns
	}
	if len(columns) != len(table.Columns) {
		return nil, fmt.Errorf("the node's answer has %d columns in place of %d", len(table.Columns), len(columns))
	}
	own := identity(cluster, self)
	for _, row := range table.Rows {
		for i, column := range columns {
			if value, differs := own[column]; differs {
				row[i] = value.cell
			}
		}
	}
	return table.Frame(), nil
}
