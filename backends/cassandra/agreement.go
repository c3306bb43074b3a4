package cassandra

import (
	"context"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/proxy"
)

// agreementLimit is how long a node that answers may disagree before it is used all the same.
// No driver waits longer.
const agreementLimit = time.Minute

// schemaWatch knows which nodes have the newest schema that the sidecar has seen. Once any node is seen
// with a change, every other is behind until it is seen with it too. polling.go does the asking.
//
// A node that is behind still gets requests, since a coordinator that is ahead of its replicas fails reads.
// It is shunned only if a client may know of the change, or if it has been away.
type schemaWatch struct {
	cluster  *Cluster
	wake     chan struct{}
	onSpread atomic.Pointer[func(frame.SchemaChanged)]

	mu sync.Mutex
	// source has the newest schema. Its version is "" until the source has been asked for it.
	source    *node
	version   string
	changedAt time.Time
	// isOwn is set if the change came through this sidecar, and a client waits for it to spread.
	isOwn bool
	// agreed is closed once no live node is behind. It is nil while none is.
	agreed chan struct{}
	events announcements
}

// SchemaChanged notes that a node has changed the schema for one of the sidecar's clients.
func (c *Cluster) SchemaChanged(coordinator *proxy.Replica) {
	n := c.Topology().nodes[coordinator]
	if n == nil {
		return
	}
	w := &c.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	w.beginChange(n, "")
	w.isOwn = w.agreed != nil
}

// CheckSchema asks a node for its schema version, which may be news. It reports false if the node is behind.
func (c *Cluster) CheckSchema(ctx context.Context, replica *proxy.Replica) bool {
	n := c.Topology().nodes[replica]
	if n == nil {
		return false
	}
	c.watch.ask(ctx, n)
	return !n.isBehind.Load()
}

// IsBehind reports whether a node may lack a schema change that another is known to have.
func (c *Cluster) IsBehind(replica *proxy.Replica) bool {
	n := c.Topology().nodes[replica]
	return n != nil && n.isBehind.Load()
}

// IsSchemaSpreading reports whether any live node is behind.
func (c *Cluster) IsSchemaSpreading() bool {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	return c.watch.agreed != nil
}

// CommitToSchema makes it safe to tell a client of the newest schema: every later request will see it.
// It waits for the nodes to agree until the context ends, and then shuns those that are still behind.
func (c *Cluster) CommitToSchema(ctx context.Context) {
	for _, n := range c.Topology().nodes {
		if n.isBehind.Load() && !n.isShunned.Load() {
			_ = c.AwaitSchemaAgreement(ctx)
			c.ShunLaggards()
			return
		}
	}
}

// ShunLaggards keeps requests off the nodes that are behind, until they catch up.
func (c *Cluster) ShunLaggards() {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	c.watch.shunLaggards()
}

// AwaitSchemaAgreement waits until the schema changes seen so far have reached every live node.
func (c *Cluster) AwaitSchemaAgreement(ctx context.Context) error {
	c.watch.mu.Lock()
	agreed := c.watch.agreed
	c.watch.mu.Unlock()
	if agreed == nil {
		return nil
	}
	select {
	case <-agreed:
		return nil
	case <-c.ctx.Done():
		return c.ctx.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// OnSchemaSpread sets the function that gets each schema event once the change has reached every live node,
// or has had three quarters of the request timeout to. It must not block.
func (c *Cluster) OnSchemaSpread(handle func(frame.SchemaChanged)) { c.watch.onSpread.Store(&handle) }

// observe takes a node's answer to a question that was put at the given time.
func (w *schemaWatch) observe(n *node, version string, askedAt time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if askedAt.Before(w.changedAt) {
		return
	}
	hasChanged := n.schemaVersion != "" && version != n.schemaVersion
	n.schemaVersion = version
	switch {
	case version == w.version:
		n.catchUp()
	case n == w.source && w.version == "":
		w.version = version
	case n.isBehind.Load():
		w.noteDisagreement(n)
	case n == w.source, hasChanged:
		w.beginChange(n, version)
	}
	w.reviewAgreement()
}

// observeOnConnect takes the version that a node gave on a new connection. That may be out of date by now,
// so it never counts as a change: if it differs, the node is behind until it has been asked.
func (w *schemaWatch) observeOnConnect(n *node, version string) {
	n.isDown.Store(false)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.source == nil {
		w.source = n
		w.version = version
	}
	if version == w.version {
		n.schemaVersion = version
	}
	isAccepted := !n.isBehind.Load() && version == n.schemaVersion
	if isAccepted {
		return
	}
	wasAwaited := n.isBehind.Load()
	w.setBehind(n, version != w.version)
	if n.isBehind.Load() && !wasAwaited {
		n.isShunned.Store(true)
	}
	w.reviewAgreement()
	signal(w.wake)
}

func (w *schemaWatch) isNewest(version string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return version == w.version
}

// beginChange makes a node the source, and leaves all others behind.
// It needs the watch's lock, as do all the functions below it.
func (w *schemaWatch) beginChange(source *node, version string) {
	w.source = source
	w.version = version
	w.changedAt = time.Now()
	w.cluster.markSchemaStale()
	for _, n := range w.cluster.Topology().nodes {
		n.disagreesSince = time.Time{}
		w.setBehind(n, true)
	}
	w.reviewAgreement()
	signal(w.wake)
}

// setBehind marks a node as behind or as caught up. The source is never behind,
// nor is a node of another release, whose version would never equal the source's.
func (w *schemaWatch) setBehind(n *node, isBehind bool) {
	if isBehind && n != w.source && n.release == w.source.release {
		n.isBehind.Store(true)
	} else {
		n.catchUp()
	}
}

func (n *node) catchUp() {
	n.isBehind.Store(false)
	n.isShunned.Store(false)
	n.disagreesSince = time.Time{}
}

func (w *schemaWatch) shunLaggards() {
	for _, n := range w.cluster.Topology().nodes {
		n.isShunned.Store(n.isBehind.Load())
	}
}

// noteDisagreement stops waiting for a node that has answered with another version for too long.
func (w *schemaWatch) noteDisagreement(n *node) {
	if n.disagreesSince.IsZero() {
		n.disagreesSince = time.Now()
	}
	if time.Since(n.disagreesSince) < agreementLimit {
		return
	}
	n.catchUp()
	w.cluster.config.Log.Warn("a node still disagrees on the schema, and is used all the same; "+
		"see nodetool describecluster", "node", n.replica.Address(), "after", agreementLimit)
}

// reviewAgreement opens or ends the wait for agreement.
// Nobody waits for a node that is behind and down, so such a node is shunned.
func (w *schemaWatch) reviewAgreement() {
	isAwaited := false
	for _, n := range w.cluster.Topology().nodes {
		switch {
		case !n.isBehind.Load():
		case n.isDown.Load():
			n.isShunned.Store(true)
			n.disagreesSince = time.Time{}
		default:
			isAwaited = true
		}
	}
	switch {
	case isAwaited && w.agreed == nil:
		w.agreed = make(chan struct{})
		signal(w.wake)
	case !isAwaited && w.agreed != nil:
		close(w.agreed)
		w.agreed = nil
		signal(w.cluster.changed) // the control node has the change now, if it lacked it
		w.isOwn = false
	}
}
