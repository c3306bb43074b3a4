// Package discovery makes the answers to drivers' questions about a cluster show one node: the sidecar.
// Cassandra still runs each query, so aliases, functions, JSON, markers and errors are all its own.
package discovery

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
)

// AsksAboutNodes reports whether a statement reads the tables from which drivers learn of nodes.
func AsksAboutNodes(s cqltext.Summary) bool {
	isNodeTable := s.Table == "local" || s.Table == "peers" || s.Table == "peers_v2"
	return s.Verb == cqltext.Select && s.Keyspace == "system" && isNodeTable
}

// Cluster is what the disguise needs to know of the real one.
type Cluster interface {
	ClusterName() string
	DataCenter() string
	Partitioner() string
	LocalColumns() []string
}

// Query is how a question about the nodes is put to a real one.
type Query struct {
	// Text takes the place of the client's.
	Text string
	// NeedsMask is set if the answer must pass through Mask, for which its rows need their description.
	NeedsMask bool
	// SelectsAll is set if the answer's columns depend on the node's release.
	SelectsAll bool
	// ShowsVersion is set if the answer has the schema's version, and ChecksAgreement if that seems to be its purpose.
	ShowsVersion, ChecksAgreement bool

	// columns are those behind the cells of a row, or nil if the answer names them.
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

// withoutPeers adds a condition that no peer meets. Cassandra takes one on each column,
// so it goes on the first that the query leaves free.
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

// value is a column's, as a term of a query and as a cell of a row.
type value struct {
	term string
	cell []byte
}

// identity returns the sidecar's values for the columns of system.local that differ between nodes.
func identity(cluster Cluster, self netip.AddrPort) map[string]value {
	text := func(s string) value { return value{"(text)" + cqltext.QuoteText(s), []byte(s)} }
	address := value{"(inet)" + cqltext.QuoteText(self.Addr().String()), self.Addr().AsSlice()}
	token := leastToken(cluster.Partitioner())
	id := sha256.Sum256([]byte(cluster.ClusterName() + "\x00" + self.String()))
	id[6] = id[6]&0x0f | 0x40 // the version of a random UUID
	id[8] = id[8]&0x3f | 0x80 // and its variant
	return map[string]value{
		"broadcast_address": address,
		"listen_address":    address,
		"rpc_address":       address,
		"rpc_port":          {fmt.Sprintf("(int)%d", self.Port()), frame.Builder(nil).Int(int(self.Port()))},
		"host_id":           {fmt.Sprintf("(uuid)%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:16]), id[:16]},
		"data_center":       text(cluster.DataCenter()),
		"rack":              text("manx"),
		"tokens":            {"(set<text>){'" + token + "'}", frame.Builder(nil).Int(1).LongText(token)},
	}
}

// leastToken is the ring's only one. A scanner reads the range from it to itself, which is the
// whole ring for the least token and empty for any other.
func leastToken(partitioner string) string {
	switch {
	case strings.HasSuffix(partitioner, "Murmur3Partitioner"):
		return "-9223372036854775808"
	case strings.HasSuffix(partitioner, "RandomPartitioner"):
		return "-1"
	default:
		return "00" // which every driver can read; the least token of an ordered partitioner is empty
	}
}
