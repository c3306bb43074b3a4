package cassandra

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

const (
	// checkEvery is the pause between two checks of whether the local data center can be reached.
	checkEvery = 500 * time.Millisecond
	// checkPatience is how long a check waits for a few nodes, and then again for all.
	checkPatience = time.Second
	// returnAfter is how long the local data center must answer before requests come back to it.
	returnAfter = 2 * time.Second
)

const tunnelProblem = "--failover-data-centers has no effect while the local nodes cannot be reached " +
	"at their own addresses; open the way to them, or set --address-map"

// FailoverStats describes where requests go while no local node can be reached.
type FailoverStats struct {
	// DataCenters are those that were configured.
	DataCenters []string `json:"data_centers"`
	// Active is the one that serves in place of the local one, if any does, and Since is when it began to.
	Active string    `json:"active,omitempty"`
	Since  time.Time `json:"since,omitzero"`
	// Count is how many failovers there have been.
	Count int `json:"count"`
	// Problem says what may keep a failover from working, such as a data center that the cluster lacks.
	Problem string `json:"problem,omitempty"`
}

// failover decides which data center serves. One goroutine runs it, and requests read its verdict.
type failover struct {
	cluster *Cluster
	verdict atomic.Pointer[verdict]
	// backSince is when the local data center began to answer again.
	backSince time.Time
}

// verdict is the result of a check.
type verdict struct {
	// dataCenter is "" unless another serves in place of the local one.
	dataCenter string
	since      time.Time
	failovers  int
	// witness is the connection on which the serving data center last answered, or nil.
	witness *conn
}

// Failover returns the topology as the data center sees it that serves in place of the local one.
// It is nil unless one does.
func (c *Cluster) Failover() *Topology {
	if name := c.failover.verdict.Load().dataCenter; name != "" {
		return c.Topology().standby(name)
	}
	return nil
}

// MayFailOver reports whether a request may follow a failover, if its level is LOCAL_* or if it is not.
func (c *Cluster) MayFailOver(isLocalLevel bool) bool {
	return len(c.config.FailoverDataCenters) > 0 && (!isLocalLevel || c.config.FailoverLocalLevels)
}

// IsFailoverPending reports whether the serving data center may just have been lost, and is being checked.
// A request that may fail over then does well to wait.
func (c *Cluster) IsFailoverPending() bool {
	witness := c.failover.verdict.Load().witness
	return witness != nil && witness.isClosed()
}

// FailoverStats returns nil without [Config.FailoverDataCenters], and until the cluster is connected.
func (c *Cluster) FailoverStats() *FailoverStats {
	t := c.Topology()
	if t == nil || len(c.config.FailoverDataCenters) == 0 {
		return nil
	}
	v := c.failover.verdict.Load()
	problem := t.standbyProblem
	if c.Tunnel() != "" {
		problem = tunnelProblem
	}
	return &FailoverStats{
		DataCenters: c.config.FailoverDataCenters,
		Active:      v.dataCenter,
		Since:       v.since,
		Count:       v.failovers,
		Problem:     problem,
	}
}

// serving returns the topology of the data center that serves, or nil until the cluster is connected.
func (c *Cluster) serving() *Topology {
	if t := c.Failover(); t != nil {
		return t
	}
	return c.Topology()
}

// addStandbys makes a view of the topology for each of the data centers to fail over to.
func (t *Topology) addStandbys(dataCenters []string) {
	var unknown []string
	for _, name := range dataCenters {
		switch {
		case name == t.dataCenter: // a fleet may share one list
		case slices.Contains(t.facts.dataCenters(), name):
			t.standbys = append(t.standbys, t.centeredOn(name))
		default:
			unknown = append(unknown, name)
		}
	}
	if unknown != nil {
		const format = "--failover-data-centers has %q, where the cluster has no node; choose among %q"
		t.standbyProblem = fmt.Sprintf(format, unknown, t.facts.dataCenters())
	}
}

func (t *Topology) standby(dataCenter string) *Topology {
	for _, standby := range t.standbys {
		if standby.dataCenter == dataCenter {
			return standby
		}
	}
	return nil
}

// run checks at a steady pace, and at once when the witness is lost.
func (f *failover) run() {
	for {
		if t := f.cluster.Topology(); t != nil {
			f.check(t)
		}
		var lost <-chan struct{}
		if witness := f.verdict.Load().witness; witness != nil {
			lost = witness.done
		}
		select {
		case <-f.cluster.ctx.Done():
			return
		case <-lost:
		case <-time.After(checkEvery):
		}
	}
}

// check lets the first data center that answers serve. If none does, requests fail at the local one.
func (f *failover) check(local *Topology) {
	localWitness, isLocalUp := f.reach(local)
	if !isLocalUp {
		f.backSince = time.Time{}
	} else if f.backSince.IsZero() {
		f.backSince = time.Now()
	}
	isProvingItself := f.verdict.Load().dataCenter != "" && time.Since(f.backSince) < returnAfter
	if !isLocalUp || isProvingItself {
		for _, standby := range local.standbys {
			// One that is up without a witness is overloaded, or refuses the login. It may stay, but is not chosen.
			witness, isUp := f.reach(standby)
			isServing := standby.dataCenter == f.verdict.Load().dataCenter
			if witness != nil || (isUp && isServing) {
				f.decide(standby.dataCenter, witness)
				return
			}
		}
	}
	f.decide("", localWitness)
}

// decide publishes a verdict, and announces it if another data center serves from now on.
func (f *failover) decide(dataCenter string, witness *conn) {
	c := f.cluster
	next := *f.verdict.Load()
	next.witness = witness
	if dataCenter == next.dataCenter || c.ctx.Err() != nil {
		f.verdict.Store(&next)
		return
	}
	next.dataCenter = dataCenter
	next.since = time.Time{}
	local := c.Topology().dataCenter
	switch {
	case dataCenter == "" && f.backSince.IsZero():
		c.config.Log.Error("neither the local data center nor any to fail over to can be reached")
	case dataCenter == "":
		c.config.Log.Info("the failover has ended, and requests go to the local data center", "data_center", local)
	default:
		next.since = time.Now()
		next.failovers++
		c.config.Log.Warn("no local node can be reached, so requests fail over to another data center",
			"from", local, "to", dataCenter, "local_levels_follow", c.config.FailoverLocalLevels)
	}
	f.verdict.Store(&next)
	// The topology is followed where requests go. A cut-off node would keep its connection for a minute.
	if control := c.controlConn.Load(); control != witness {
		control.retire()
	}
}

// reach reports whether any node of a data center answers, and returns its connection if there is one.
// It asks all nodes only if the first few fail, since a fleet has thousands of sidecars.
func (f *failover) reach(t *Topology) (witness *conn, isUp bool) {
	began := time.Now()
	nodes := f.nodesToAsk(t)
	witness, err := f.askInTurn(nodes)
	if err == nil || isRefusal(err) {
		return witness, true
	}
	witness = f.askAll(nodes)
	if witness != nil {
		return witness, true
	}
	// An overloaded node is late with a heartbeat too, but still answers what it was sent before.
	return nil, slices.ContainsFunc(nodes, func(n *node) bool { return n.heardAt.Load().After(began) })
}

// nodesToAsk returns the nodes of a data center, and first those to which a connection is open anyway.
func (f *failover) nodesToAsk(t *Topology) []*node {
	nodes := t.nodesToTry()
	for _, conn := range []*conn{f.cluster.controlConn.Load(), f.verdict.Load().witness} {
		i := slices.IndexFunc(nodes, func(n *node) bool { return conn != nil && n.hostID == conn.hostID })
		if i > 0 {
			nodes[0], nodes[i] = nodes[i], nodes[0]
		}
	}
	return nodes
}

func (f *failover) askInTurn(nodes []*node) (*conn, error) {
	ctx, cancel := context.WithTimeout(f.cluster.ctx, checkPatience)
	defer cancel()
	return firstToAnswer(ctx, nodes, f.ask, func(*conn) {})
}

// askAll returns the connection of any node that answers, or nil.
func (f *failover) askAll(nodes []*node) *conn {
	ctx, cancel := context.WithTimeout(f.cluster.ctx, checkPatience)
	defer cancel()
	var witness atomic.Pointer[conn]
	var asking sync.WaitGroup
	for _, n := range nodes {
		asking.Go(func() {
			if conn, err := f.ask(ctx, n); err == nil {
				witness.Store(conn)
				cancel()
			}
		})
	}
	asking.Wait()
	return witness.Load()
}

// ask sends a node a heartbeat, and returns the connection on which it has answered.
func (f *failover) ask(ctx context.Context, n *node) (*conn, error) {
	if refusal := f.cluster.Own().pool(n.replica).recentRefusal(); refusal != nil {
		return nil, refusal // each login costs the node a hash
	}
	conn, err := f.cluster.anyConnTo(ctx, n)
	if err != nil {
		return nil, err
	}
	if _, err := conn.request(ctx, frame.New(conn.version, frame.OpOptions).Frame()); err != nil {
		return nil, err
	}
	return conn, nil
}
