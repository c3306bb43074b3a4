package cassandra

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/gocql/gocql"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/ring"
)

// facts is what the system tables say of a cluster.
type facts struct {
	clusterName string
	partitioner string
	cqlVersion  string
	// lacksV5 is set if a node is older than Cassandra 4.
	lacksV5      bool
	localColumns []string
	// nodes are sorted by address, so that equal facts compare equal.
	nodes []ring.Node
	// addresses maps each node's address for gossip to the one for CQL.
	addresses map[string]string
	schema
}

// catalog reads the system tables of one node, through gocql.
type catalog struct {
	address string
	session *gocql.Session
}

// pinnedDialer takes gocql to one node only, and only while its session starts. Left alone, gocql
// would hold connections to every node, from each of a fleet's sidecars.
type pinnedDialer struct {
	cluster *Cluster
	address string
	started atomic.Bool
}

func (d *pinnedDialer) DialHost(context.Context, *gocql.HostInfo) (*gocql.DialedHost, error) {
	if d.started.Load() {
		return nil, net.ErrClosed
	}
	socket, err := d.cluster.dialSocket(d.cluster.ctx, d.address)
	if err == nil && d.cluster.config.TLS != nil {
		socket = tls.Client(socket, d.cluster.tlsFor(d.address))
	}
	return &gocql.DialedHost{Conn: socket, DisableCoalesce: true}, err
}

func (c *Cluster) openCatalog(address string) (*catalog, error) {
	dialer := &pinnedDialer{cluster: c, address: address}
	defer dialer.started.Store(true)

	config := gocql.NewCluster(address)
	config.HostDialer = dialer
	config.ProtoVersion = 4
	config.NumConns = 1
	config.Consistency = gocql.One
	config.Timeout, config.ConnectTimeout = c.config.ConnectTimeout, c.config.ConnectTimeout
	config.Authenticator = gocqlLogin(c.token(c.own.profile))
	config.DisableInitialHostLookup = true
	config.DisableSkipMetadata = true
	config.ReconnectInterval, config.ReconnectionPolicy = 0, &gocql.ConstantReconnectionPolicy{MaxRetries: 1}
	config.Events.DisableNodeStatusEvents = true
	config.Events.DisableTopologyEvents = true
	config.Events.DisableSchemaEvents = true
	config.Logger = log.New(io.Discard, "", 0)
	session, err := config.CreateSession()
	return &catalog{address, session}, err
}

// gocqlLogin answers any authenticator with one token; gocql's own accepts only a fixed list.
type gocqlLogin []byte

func (l gocqlLogin) Challenge([]byte) ([]byte, gocql.Authenticator, error) { return l, nil, nil }
func (gocqlLogin) Success([]byte) error                                    { return nil }

type row map[string]any

func (r row) text(column string) string {
	s, _ := r[column].(string)
	return s
}

func (r row) number(column string) int {
	n, _ := r[column].(int)
	return n
}

// ip returns the first of the columns that holds an address one can connect to.
func (r row) ip(columns ...string) string {
	for _, column := range columns {
		if ip := net.ParseIP(r.text(column)); ip != nil && !ip.IsUnspecified() {
			return ip.String()
		}
	}
	return ""
}

func (c *catalog) query(ctx context.Context, text string) (rows []row, columns []string, err error) {
	iter := c.session.Query(text).WithContext(ctx).Iter()
	for _, column := range iter.Columns() {
		columns = append(columns, column.Name)
	}
	for r := (row{}); iter.MapScan(r); r = (row{}) {
		rows = append(rows, r)
	}
	if err := iter.Close(); err != nil {
		return nil, nil, fmt.Errorf("%s: %w", text, err)
	}
	return rows, columns, nil
}

// read returns the cluster's facts, and the data center of the node that told them.
// It keeps the known schema if that is still the current one.
func (c *catalog) read(ctx context.Context, known schema) (f facts, dataCenter string, err error) {
	locals, columns, err := c.query(ctx, "SELECT * FROM system.local WHERE key = 'local'")
	if err != nil {
		return f, "", err
	}
	if len(locals) != 1 {
		return f, "", errors.New("system.local has no row")
	}
	local := locals[0]
	peers, _, err := c.query(ctx, "SELECT * FROM system.peers_v2")
	if refusal, ok := errors.AsType[gocql.RequestError](err); ok && refusal.Code() == gocql.ErrCodeInvalid {
		peers, _, err = c.query(ctx, "SELECT * FROM system.peers") // before Cassandra 4
	}
	if err != nil {
		return f, "", err
	}
	if version := local["schema_version"]; known.keyspaces == nil || version != known.version {
		if known, err = c.readSchema(ctx, version); err != nil {
			return f, "", err
		}
	}

	f = facts{
		clusterName:  local.text("cluster_name"),
		partitioner:  local.text("partitioner"),
		localColumns: columns,
		addresses:    map[string]string{},
		cqlVersion:   local.text("cql_version"),
		schema:       known,
	}
	// A lone node is best reached the way it just was, which may be through a mapped port.
	own := c.address
	if len(peers) > 0 {
		own = cmp.Or(c.addressOf(local, local), own)
	}
	f.addNode(local, own)
	for _, peer := range peers {
		f.addNode(peer, c.addressOf(peer, local))
	}
	slices.SortFunc(f.nodes, func(a, b ring.Node) int { return cmp.Compare(a.Address, b.Address) })
	return f, local.text("data_center"), nil
}

// addressOf returns where a node takes CQL. A node on the same port as the local one is reached
// on the port that was dialled, which differs from that if TLS has a port of its own.
func (c *catalog) addressOf(node, local row) string {
	ip := node.ip("native_address", "rpc_address", "peer", "broadcast_address")
	if ip == "" {
		return ""
	}
	_, port, _ := net.SplitHostPort(c.address)
	if own := node.number("native_port"); own != 0 && own != local.number("rpc_port") {
		port = strconv.Itoa(own)
	}
	return net.JoinHostPort(ip, port)
}

// addNode skips the half-filled rows of nodes that are joining or have left.
func (f *facts) addNode(r row, address string) {
	tokens, _ := r["tokens"].([]string)
	node := ring.Node{Address: address, DataCenter: r.text("data_center"), Rack: r.text("rack")}
	isKnown := slices.ContainsFunc(f.nodes, func(n ring.Node) bool { return n.Address == address })
	if address == "" || node.DataCenter == "" || len(tokens) == 0 || isKnown {
		return
	}
	if strings.HasSuffix(f.partitioner, "Murmur3Partitioner") {
		for _, text := range tokens {
			if token, err := strconv.ParseInt(text, 10, 64); err == nil {
				node.Tokens = append(node.Tokens, ring.Token(token))
			}
		}
	}
	f.nodes = append(f.nodes, node)
	major, _, _ := strings.Cut(r.text("release_version"), ".")
	f.lacksV5 = f.lacksV5 || major == "2" || major == "3"
	f.addresses[r.ip("peer", "broadcast_address")] = address
}
