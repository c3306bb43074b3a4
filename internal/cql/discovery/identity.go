package discovery

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
)

// columnValue is one value, spelled as a term of a query and encoded as a cell of a row.
type columnValue struct {
	term string
	cell []byte
}

// identity returns the sidecar's values for the columns of system.local that differ between nodes.
func identity(cluster Cluster, self netip.AddrPort) map[string]columnValue {
	address := inetValue(self.Addr())
	return map[string]columnValue{
		"broadcast_address": address,
		"listen_address":    address,
		"rpc_address":       address,
		"rpc_port":          intValue(int(self.Port())),
		"host_id":           uuidValue(hostID(cluster, self)),
		"data_center":       textValue(cluster.DataCenter()),
		"rack":              textValue("manx"),
		"tokens":            textSetValue(leastToken(cluster.Partitioner())),
	}
}

func textValue(text string) columnValue {
	return columnValue{term: "(text)" + cqltext.QuoteText(text), cell: []byte(text)}
}

// textSetValue returns a set of one item.
func textSetValue(item string) columnValue {
	return columnValue{
		term: "(set<text>){" + cqltext.QuoteText(item) + "}",
		cell: frame.Builder(nil).Int(1).LongText(item),
	}
}

func inetValue(address netip.Addr) columnValue {
	return columnValue{term: "(inet)" + cqltext.QuoteText(address.String()), cell: address.AsSlice()}
}

func intValue(n int) columnValue {
	return columnValue{term: fmt.Sprintf("(int)%d", n), cell: frame.Builder(nil).Int(n)}
}

func uuidValue(id []byte) columnValue {
	term := fmt.Sprintf("(uuid)%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
	return columnValue{term: term, cell: id}
}

// hostID returns a UUID that stays the same for a cluster and an address, so that it survives a restart.
func hostID(cluster Cluster, self netip.AddrPort) []byte {
	id := sha256.Sum256([]byte(cluster.ClusterName() + "\x00" + self.String()))
	id[6] = id[6]&0x0f | 0x40 // the version of a random UUID
	id[8] = id[8]&0x3f | 0x80 // and its variant
	return id[:16]
}

// leastToken returns the one token that the sidecar claims. A scanner reads the range from that token
// to itself, which is the whole ring for the least token and empty for any other.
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
