// Package cluster runs real Cassandra nodes on loopback addresses, for the lab and for tests.
package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/internal/support/testca"
)

const (
	defaultVersion = "5.0.9"
	cqlPort        = "9042"
	startTimeout   = 5 * time.Minute
	maxNodes       = 253 // the subnet's next address is the claim on it

	// Size is how many nodes a cluster starts with, unless its options say otherwise.
	Size = 3
	// Name is the name of every lab cluster.
	Name = "manx lab"
	// DataCenter holds the nodes that a cluster starts with.
	DataCenter = "dc1"
)

// Options shape a cluster. The zero value gives three nodes with the feedback plugin.
type Options struct {
	// Version is a Cassandra release.
	Version string
	// Nodes is how many to start with. Each rack gets two before the next gets any.
	Nodes int
	// StockNodes is how many of those, counted from the last, run without the plugin.
	StockNodes int
	// RankReplicas has the plugin rank the replicas of each read.
	RankReplicas bool
	// Handler is the class of a query handler to install, behind the plugin where there is one.
	Handler string
	// Secure makes the nodes require a login and TLS. Nodes added later also require a client certificate.
	Secure bool
	// FullJIT lets Java use its optimizing compiler. Nodes get faster, after a minute under load.
	FullJIT bool
	// Paxos is the variant, v1 or v2.
	Paxos string
	// Threads and ReadDelay cap what a node can serve: so many requests at a time, each read so much longer.
	Threads   int
	ReadDelay time.Duration
	// Settings is YAML to lay over each node's cassandra.yaml. Where both have a mapping, the two are merged.
	Settings string
	// Progress gets a line for each step of the start.
	Progress io.Writer
}

// Flags are the options that a command line offers.
//
//nolint:lll // A tag cannot be wrapped, and holds the help text.
type Flags struct {
	CassandraVersion string `placeholder:"X.Y.Z" help:"Cassandra release to run, in place of the one that manx is tested on."`
	NoPlugin         bool   `help:"Run stock nodes, without the feedback plugin."`
	RankReplicas     bool   `help:"Have the plugin rank the replicas of each read at its coordinator."`
	FullJIT          bool   `name:"full-jit" help:"Let Java use its optimizing compiler, as in production. Nodes then need a minute of load to warm up."`
}

// Options returns what the flags ask for.
func (f Flags) Options(progress io.Writer) Options {
	options := Options{
		Version:      f.CassandraVersion,
		FullJIT:      f.FullJIT,
		RankReplicas: f.RankReplicas,
		Progress:     progress,
	}
	if f.NoPlugin {
		options.StockNodes = Size
	}
	return options
}

// Cluster is a running cluster. Its methods, and those of its nodes, serve one goroutine at a time.
type Cluster struct {
	// Nodes are in the order of their start. The first two share a rack.
	Nodes []*Node

	options           Options
	java, lib         string
	plugin            string
	dir               string
	subnet            string
	authority         *testca.Authority
	clientCertificate tls.Certificate
	// claim keeps other labs out of the subnet.
	claim net.Listener
}

// Start returns once the nodes know each other and agree on the schema. The first call on a
// machine fetches Cassandra. The context bounds only the start.
func Start(ctx context.Context, options Options) (*Cluster, error) {
	options.Version = cmp.Or(options.Version, defaultVersion)
	options.Nodes = cmp.Or(options.Nodes, Size)
	options.Progress = cmp.Or(options.Progress, io.Discard)
	c := &Cluster{options: options}
	if err := c.start(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context) (err error) {
	if c.options.Nodes < 1 || c.options.Nodes > maxNodes {
		return fmt.Errorf("a cluster has 1 to %d nodes, not %d", maxNodes, c.options.Nodes)
	}
	if c.options.RankReplicas && c.pluginNodes() == 0 {
		return errors.New("it is the plugin that ranks replicas; drop --rank-replicas or --no-plugin")
	}
	if err := c.prepareSoftware(ctx); err != nil {
		return err
	}
	if err := c.claimSubnet(ctx); err != nil {
		return err
	}
	c.dir, err = os.MkdirTemp("", "manx-lab-")
	if err != nil {
		return err
	}
	if err := c.makeAuthority(); err != nil {
		return err
	}
	return c.startNodes(ctx)
}

// prepareSoftware finds Java, fetches Cassandra, and builds the plugin if a node needs it.
func (c *Cluster) prepareSoftware(ctx context.Context) (err error) {
	c.java, err = findJava(ctx)
	if err != nil {
		return err
	}
	c.lib, err = fetchCassandra(ctx, c.options.Version, c.options.Progress)
	if err != nil {
		return err
	}
	if c.pluginNodes() > 0 {
		c.plugin, err = buildPlugin(ctx, c.options.Progress)
	}
	return err
}

// startNodes launches the first nodes all at once, and waits until each is ready.
func (c *Cluster) startNodes(ctx context.Context) error {
	fmt.Fprintf(c.options.Progress, "Starting Cassandra %s on %s1-%d\n", c.options.Version, c.subnet, c.options.Nodes)
	for i := range c.options.Nodes {
		rack := fmt.Sprint("rack", i/2+1)
		if _, err := c.launch(DataCenter, rack); err != nil {
			return err
		}
	}
	began := time.Now()
	for _, n := range c.Nodes {
		if err := n.awaitReady(ctx); err != nil {
			return err
		}
		fmt.Fprintf(c.options.Progress, "  %s is up after %v\n", n.IP, time.Since(began).Round(time.Second))
	}
	return nil
}

func (c *Cluster) claimSubnet(ctx context.Context) (err error) {
	for third := 42; third < 100; third++ {
		c.subnet = fmt.Sprintf("127.0.%d.", third)
		c.claim, err = new(net.ListenConfig).Listen(ctx, "tcp", c.subnet+"254:"+cqlPort)
		if !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("port %s is taken on every loopback address; "+
			"stop the server that listens on 0.0.0.0:%[1]s", cqlPort)
	case err != nil:
		return fmt.Errorf("%w; the lab needs the loopback addresses %s1-4 and %[2]s254, "+
			"which Linux has by default", err, c.subnet)
	}
	return nil
}

func (c *Cluster) launch(dataCenter, rack string) (*Node, error) {
	n := &Node{cluster: c, IP: fmt.Sprint(c.subnet, len(c.Nodes)+1), dataCenter: dataCenter, rack: rack}
	n.hasPlugin = len(c.Nodes) < c.pluginNodes()
	c.Nodes = append(c.Nodes, n)
	if err := n.configure(); err != nil {
		return nil, err
	}
	return n, n.run()
}

// Add starts one more node, without the plugin. It joins without taking over any data.
func (c *Cluster) Add(ctx context.Context, dataCenter, rack string) (*Node, error) {
	n, err := c.launch(dataCenter, rack)
	if err != nil {
		return nil, err
	}
	return n, n.awaitJoined(ctx)
}

func (c *Cluster) pluginNodes() int { return c.options.Nodes - c.options.StockNodes }

func (c *Cluster) String() string {
	description := fmt.Sprintf("%d Cassandra %s nodes, %d with the plugin",
		len(c.Nodes), c.options.Version, c.pluginNodes())
	if c.options.RankReplicas {
		description += ", which ranks replicas"
	}
	return description
}

// Driver returns gocql's default settings, without its log.
func Driver(address string) *gocql.ClusterConfig {
	config := gocql.NewCluster(address)
	config.Logger = log.New(io.Discard, "", 0)
	return config
}

// Close kills every node and deletes all data.
func (c *Cluster) Close() {
	for _, n := range c.Nodes {
		n.Kill()
	}
	if c.dir != "" {
		_ = os.RemoveAll(c.dir)
	}
	if c.claim != nil {
		_ = c.claim.Close()
	}
}
