package cassandra

import (
	"bytes"
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/proxy"
)

const (
	agreementPoll = 100 * time.Millisecond
	// agreementLimit is the longest that any driver waits.
	agreementLimit = time.Minute
	// gossipPatience is how long a change by someone else is left to gossip. Every sidecar hears of
	// it, and they must not all connect to every node.
	gossipPatience = 5 * time.Second
)

// agreement tracks schema changes that may not have reached every node. A driver that sees one
// node finds it agreeing with itself at once, so the sidecar waits for the real nodes instead.
type agreement struct {
	// announced is signalled by schema events.
	announced chan struct{}

	mu      sync.Mutex
	pending map[chan struct{}]bool
}

// begin notes a change. Calling the result says that it has spread.
func (a *agreement) begin() (end func()) {
	spread := make(chan struct{})
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pending == nil {
		a.pending = map[chan struct{}]bool{}
	}
	a.pending[spread] = true
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.pending, spread)
		close(spread)
	}
}

// SchemaChanged notes that a node has changed the schema for one of the sidecar's clients.
func (c *Cluster) SchemaChanged(coordinator *proxy.Replica) {
	end := c.agreement.begin()
	c.tasks.start(func() {
		defer end()
		c.confirmSchema(coordinator, 0)
	})
}

// AwaitSchemaAgreement waits until the schema changes seen so far have reached every live node.
func (c *Cluster) AwaitSchemaAgreement(ctx context.Context) error {
	c.agreement.mu.Lock()
	changes := slices.Collect(maps.Keys(c.agreement.pending))
	c.agreement.mu.Unlock()
	for _, spread := range changes {
		select {
		case <-spread:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (c *Cluster) confirmAnnouncedChanges() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.agreement.announced:
		}
		if t, conn := c.Topology(), c.controlConn.Load(); t != nil {
			source := t.replicas[conn.address]
			if source == nil {
				source = shuffled(t.LocalNodes())[0]
			}
			end := c.agreement.begin()
			c.confirmSchema(source, gossipPatience)
			end()
		}
	}
}

// confirmSchema waits until every node has the schema of source. Once its patience with gossip
// is over it asks the laggards themselves, which also shows which of them are down.
func (c *Cluster) confirmSchema(source *proxy.Replica, patience time.Duration) {
	ctx, cancel := context.WithTimeout(c.ctx, agreementLimit)
	defer cancel()
	for start := time.Now(); ctx.Err() == nil; c.pause(agreementPoll) {
		version, laggards, err := c.schemaLaggards(ctx, source)
		switch {
		case err != nil:
			source = shuffled(c.Topology().LocalNodes())[0]
		case len(laggards) == 0, time.Since(start) >= patience && c.haveSchema(ctx, laggards, version):
			return
		}
	}
	if c.ctx.Err() == nil {
		c.config.Log.Warn("the nodes still disagree on the schema; see nodetool describecluster", "after", agreementLimit)
	}
}

// schemaLaggards returns a node's schema version, and the peers that it believes to have another.
func (c *Cluster) schemaLaggards(ctx context.Context, source *proxy.Replica) (version []byte, laggards []*proxy.Replica, err error) {
	if version, err = c.schemaVersion(ctx, source); err != nil {
		return nil, nil, err
	}
	reply, err := c.own.Ask(ctx, source, frame.Query(frame.V4, "SELECT peer, schema_version FROM system.peers"))
	if err != nil {
		return nil, nil, err
	}
	peers, err := frame.ParseRows(reply)
	t := c.Topology()
	for _, peer := range peers {
		address, isMember := t.facts.addresses[net.IP(peer[0]).String()]
		if !isMember || len(peer) < 2 || bytes.Equal(peer[1], version) {
			continue
		}
		laggards = append(laggards, t.replicas[address])
	}
	return version, laggards, err
}

// haveSchema reports whether each of the nodes has the version, or is down.
func (c *Cluster) haveSchema(ctx context.Context, nodes []*proxy.Replica, version []byte) bool {
	var asking sync.WaitGroup
	var differs atomic.Bool
	for _, node := range nodes {
		asking.Go(func() {
			if own, err := c.schemaVersion(ctx, node); err == nil && !bytes.Equal(own, version) {
				differs.Store(true)
			}
		})
	}
	asking.Wait()
	return !differs.Load()
}

func (c *Cluster) schemaVersion(ctx context.Context, node *proxy.Replica) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.ConnectTimeout)
	defer cancel()
	reply, err := c.own.Ask(ctx, node, frame.Query(frame.V4, "SELECT schema_version FROM system.local WHERE key = 'local'"))
	if err != nil {
		return nil, err
	}
	return onlyCell(reply)
}
