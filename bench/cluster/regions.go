package cluster

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/manx-proxy/manx/bench/wan"
	"github.com/manx-proxy/manx/placement"
)

// In a cluster of several data centers, each node has a second address, where its links are. It gives that to
// its peers. Clients in another data center have a port there for each, and find it through an address map.
const (
	storagePort    = "7000"
	firstLinkPort  = 19042
	linkHostOffset = 128
	maxLinkedNodes = maxNodes - linkHostOffset
)

// regions are the data centers of a cluster that has several, and the links between them.
type regions struct {
	names []string
	rtt   placement.Matrix
	// ctx ends with the cluster, and closes the links.
	ctx   context.Context
	close context.CancelFunc

	mu sync.Mutex
	// byLinkIP has the data center of each node.
	byLinkIP map[string]string
	cut      cut
}

// cut is a data center whose links carry nothing until mended is closed.
type cut struct {
	dataCenter     string
	affectsClients bool
	mended         chan struct{}
}

// newRegions takes the names of AWS regions, with commas between them.
func newRegions(list string) (*regions, error) {
	rtt, err := wan.AWS()
	if err != nil {
		return nil, err
	}
	r := &regions{rtt: rtt, byLinkIP: map[string]string{}}
	for name := range strings.SplitSeq(list, ",") {
		name = strings.TrimSpace(name)
		if rtt[name] == nil || slices.Contains(r.names, name) {
			known := strings.Join(slices.Sorted(maps.Keys(rtt)), ", ")
			return nil, fmt.Errorf("--data-centers has %q; name each once, and choose among %s", name, known)
		}
		r.names = append(r.names, name)
	}
	r.ctx, r.close = context.WithCancel(context.Background())
	return r, nil
}

// DataCenters returns the names of those that the cluster started with.
func (c *Cluster) DataCenters() []string {
	if c.regions == nil {
		return []string{DataCenter}
	}
	return c.regions.names
}

// NodesIn returns the nodes of a data center.
func (c *Cluster) NodesIn(dataCenter string) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return n.dataCenter != dataCenter })
}

// AddressMap returns the entries of --address-map that put a client into a data center, far from the others.
func (c *Cluster) AddressMap(dataCenter string) (entries []string) {
	for _, n := range c.Nodes {
		if address := n.AddressFrom(dataCenter); address != n.Address() {
			entries = append(entries, n.IP+"="+address)
		}
	}
	return entries
}

// AddressFrom returns where a client in a data center reaches the node, after the round trip between the two.
func (n *Node) AddressFrom(dataCenter string) string {
	r := n.cluster.regions
	if r == nil || dataCenter == n.dataCenter {
		return n.Address()
	}
	return net.JoinHostPort(n.peerIP, strconv.Itoa(firstLinkPort+slices.Index(r.names, dataCenter)))
}

// CutOff parts the nodes of a data center from all other nodes, and if asked also from the clients of other data
// centers. The links hold what is sent, as TCP would, until mend is called. One is cut off at a time.
func (c *Cluster) CutOff(dataCenter string, fromClients bool) (mend func()) {
	r := c.regions
	mended := make(chan struct{})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cut = cut{dataCenter: dataCenter, affectsClients: fromClients, mended: mended}
	return sync.OnceFunc(func() { close(mended) })
}

// link opens the links to a node.
func (r *regions) link(n *Node) error {
	r.mu.Lock()
	r.byLinkIP[n.peerIP] = n.dataCenter
	r.mu.Unlock()
	for _, from := range r.names {
		if from == n.dataCenter {
			continue
		}
		w := way{from: from, to: n.dataCenter, isClient: true}
		linkClient := func(conn net.Conn) { r.join(conn, n.Address(), w) }
		if err := r.serve(n.AddressFrom(from), linkClient); err != nil {
			return err
		}
	}
	return r.serve(net.JoinHostPort(n.peerIP, storagePort), func(conn net.Conn) { r.linkPeer(conn, n) })
}

func (r *regions) serve(address string, handle func(net.Conn)) error {
	listener, err := new(net.ListenConfig).Listen(r.ctx, "tcp", address)
	if err != nil {
		return err
	}
	context.AfterFunc(r.ctx, func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				handle(conn)
			}()
		}
	}()
	return nil
}

// linkPeer carries a connection from another node. Its handshake tells which, and so how long the delay is:
// after a magic number, flags and a length comes the caller's address (HandshakeProtocol.Initiate).
func (r *regions) linkPeer(conn net.Conn, to *Node) {
	const addressAt = 4 + 4 + 1
	start := make([]byte, addressAt+net.IPv4len)
	if _, err := io.ReadFull(conn, start); err != nil {
		return
	}
	r.mu.Lock()
	from, isNode := r.byLinkIP[net.IP(start[addressAt:]).String()]
	r.mu.Unlock()
	if isNode {
		whole := wan.Replay(conn, start)
		r.join(whole, net.JoinHostPort(to.IP, storagePort), way{from: from, to: to.dataCenter})
	}
}

// way is the two ends of a link.
type way struct {
	from, to string
	isClient bool
}

func (r *regions) join(conn net.Conn, address string, w way) {
	target, err := new(net.Dialer).DialContext(r.ctx, "tcp", address)
	if err != nil {
		return
	}
	var roundTrip time.Duration
	if w.from != w.to {
		roundTrip = time.Duration(r.rtt[w.from][w.to] * float64(time.Millisecond))
	}
	wan.Join(conn, target, roundTrip, func() bool { return !r.awaitOpen(w) })
}

// awaitOpen waits while a way is cut. It reports false if the cluster has ended.
func (r *regions) awaitOpen(w way) bool {
	r.mu.Lock()
	cut := r.cut
	r.mu.Unlock()
	crosses := (w.from == cut.dataCenter) != (w.to == cut.dataCenter)
	if crosses && (cut.affectsClients || !w.isClient) {
		select {
		case <-cut.mended:
		case <-r.ctx.Done():
		}
	}
	return r.ctx.Err() == nil
}
