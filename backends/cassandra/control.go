package cassandra

import (
	"context"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/manx-proxy/manx/internal/frame"
)

const (
	// refreshEvery bounds the harm of a missed event.
	refreshEvery = time.Minute
	// recheckAfter is when the tables are read again after an event, which can run ahead of them.
	recheckAfter = 2 * time.Second
)

// control keeps the topology current through one node at a time, and moves on when that one fails.
func (c *Cluster) control() {
	var retry backoff
	for {
		reached, err := c.followOneNode()
		if c.ctx.Err() != nil {
			return
		}
		if reached {
			retry = backoff{}
			c.outage.Store(&outage{err, time.Now()})
			c.config.Log.Debug("lost the node that reports topology", "cause", err)
		} else {
			c.reportOutage(err)
		}
		if !c.pause(retry.next()) {
			return
		}
	}
}

// reportOutage logs a cause once, however often it recurs.
func (c *Cluster) reportOutage(cause error) {
	previous := c.outage.Load()
	c.outage.Store(&outage{cause, previous.since})
	if fixFor(cause) != fixFor(previous.cause) {
		c.config.Log.Error(fmt.Sprintf("waiting for the cluster: %v", cause))
	}
}

// followOneNode finds a node and follows it until it fails. It reports whether it got a topology.
func (c *Cluster) followOneNode() (reached bool, err error) {
	conn, err := c.dialControl(func(event frame.Frame) {
		if change, ok := frame.ParseSchemaEvent(event); ok {
			c.announce(change)
		}
		signal(c.changed)
	})
	if err != nil {
		return false, c.Advise(err)
	}
	defer conn.close(errRetired)
	c.controlConn.Store(conn)

	catalog, err := c.openCatalog(conn.address)
	if err != nil {
		return false, c.Advise(err)
	}
	defer catalog.session.Close()

	before := c.Topology()
	if err := c.refresh(catalog, true); err != nil {
		return false, c.Advise(err)
	}
	if now := c.Topology().facts.schema; before != nil && now.version != before.facts.version {
		for _, change := range now.eventsSince(before.facts.schema) {
			c.announce(change)
		}
	}
	for wait := refreshEvery; ; {
		select {
		case <-conn.done:
			return true, fmt.Errorf("%s: %w", conn.address, conn.cause)
		case <-c.changed:
			wait = recheckAfter
		case <-time.After(wait):
			wait = refreshEvery
		}
		// An event can come before the new schema version does.
		if err := c.refresh(catalog, wait == recheckAfter); err != nil {
			return true, c.Advise(err)
		}
	}
}

// dialControl connects to a known node, or else to a contact point. Their names are resolved
// anew each time, since every node may have moved.
func (c *Cluster) dialControl(onEvent func(frame.Frame)) (*conn, error) {
	var addresses []string
	if t := c.Topology(); t != nil {
		for _, replica := range shuffled(t.LocalNodes()) {
			addresses = append(addresses, replica.Address())
		}
	}
	contactPoints, resolveErr := c.resolveContactPoints()
	// Among many dead nodes, the contact points must not wait for their turn too long.
	addresses = slices.Insert(addresses, min(len(addresses), 3), contactPoints...)
	if len(addresses) == 0 {
		return nil, resolveErr
	}
	options := dialOptions{Profile: c.own.profile, loginTurn: make(chan struct{}, 1), onEvent: onEvent}
	return firstToAnswer(c.ctx, addresses, func(ctx context.Context, address string) (*conn, error) {
		return c.dial(ctx, address, options)
	}, func(spare *conn) { spare.close(errRetired) })
}

func (c *Cluster) resolveContactPoints() (addresses []string, err error) {
	ctx, cancel := context.WithTimeout(c.ctx, c.config.ConnectTimeout)
	defer cancel()
	for _, point := range c.config.ContactPoints {
		host, port, noPort := net.SplitHostPort(point)
		if noPort != nil {
			host, port = strings.Trim(point, "[]"), strconv.Itoa(c.config.Port)
		}
		ips, lookupErr := net.DefaultResolver.LookupHost(ctx, host)
		if lookupErr != nil {
			err = lookupErr
		}
		for _, ip := range ips {
			addresses = append(addresses, net.JoinHostPort(ip, port))
		}
	}
	return addresses, err
}

func (c *Cluster) announce(change frame.SchemaChanged) {
	signal(c.agreement.announced)
	if handle := c.onSchema.Load(); handle != nil {
		(*handle)(change)
	}
}

// refresh reads the system tables, and publishes a snapshot if they have changed.
func (c *Cluster) refresh(catalog *catalog, rereadSchema bool) error {
	previous, known := c.Topology(), schema{}
	if previous != nil && !rereadSchema {
		known = previous.facts.schema
	}
	f, dataCenter, err := catalog.read(c.ctx, known)
	if err != nil {
		return err
	}
	switch {
	case previous != nil:
		dataCenter = previous.dataCenter
	case c.config.DataCenter != "":
		dataCenter = c.config.DataCenter
	}
	if previous == nil || !reflect.DeepEqual(f, previous.facts) {
		next, err := newTopology(f, dataCenter, previous)
		if err != nil {
			return err
		}
		c.logChanges(previous, next)
		c.topology.Store(next)
	}
	c.outage.Store(nil)
	if previous == nil {
		close(c.connected)
	}
	return nil
}

func (c *Cluster) logChanges(previous, next *Topology) {
	if previous == nil || !slices.Equal(previous.LocalNodes(), next.LocalNodes()) {
		c.config.Log.Info("topology", "cluster", next.ClusterName(), "data_center", next.dataCenter,
			"local_nodes", len(next.LocalNodes()), "nodes", len(next.facts.nodes))
	}
	for _, warning := range next.warnings {
		if previous == nil || !slices.Contains(previous.warnings, warning) {
			c.config.Log.Warn("ranking all local nodes instead of a key's replicas: " + warning)
		}
	}
}

// signal wakes the reader of a channel with room for one, unless it has a wake-up coming.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
