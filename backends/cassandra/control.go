package cassandra

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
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
	changed := make(chan struct{}, 1)
	conn, err := c.dialControl(func(event frame.Frame) {
		c.handleEvent(event)
		signal(changed)
	})
	if err != nil {
		return false, withAdvice(err)
	}
	defer conn.close(errRetired)
	c.controlConn.Store(conn)

	catalog, err := c.openCatalog(conn.address)
	if err != nil {
		return false, withAdvice(err)
	}
	defer catalog.session.Close()

	for wait := refreshEvery; ; reached = true {
		if err := c.refresh(catalog); err != nil {
			return reached, withAdvice(err)
		}
		select {
		case <-conn.done:
			return true, fmt.Errorf("%s: %w", conn.address, conn.cause)
		case <-changed:
			wait = recheckAfter
		case <-time.After(wait):
			wait = refreshEvery
		}
	}
}

// dialControl connects to a known node, or else to a contact point. Their names are resolved
// anew each time, since every node may have moved.
func (c *Cluster) dialControl(onEvent func(frame.Frame)) (*conn, error) {
	var addresses []string
	if t := c.Topology(); t != nil {
		for _, replica := range shuffled(t.everyNode.Replicas()) {
			addresses = append(addresses, replica.Address())
		}
	}
	contactPoints, resolveErr := c.resolveContactPoints()
	// Among many dead nodes, the contact points must not wait for their turn too long.
	addresses = slices.Insert(addresses, min(len(addresses), 3), contactPoints...)
	if len(addresses) == 0 {
		return nil, resolveErr
	}
	return firstToAnswer(c.ctx, addresses, func(ctx context.Context, address string) (*conn, error) {
		return c.dial(ctx, address, dialOptions{token: c.ownToken(), onEvent: onEvent})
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

func (c *Cluster) handleEvent(event frame.Frame) {
	d := event.Message()
	if string(d.ShortBytes()) != frame.SchemaEvent {
		return
	}
	signal(c.agreement.announced)
	if handle := c.onSchema.Load(); handle != nil {
		(*handle)(event)
	}
}

// refresh reads the system tables, and publishes a snapshot if they have changed.
func (c *Cluster) refresh(catalog *catalog) error {
	f, dataCenter, err := catalog.read(c.ctx)
	if err != nil {
		return err
	}
	previous := c.Topology()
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
	if previous == nil || !slices.Equal(previous.everyNode.Replicas(), next.everyNode.Replicas()) {
		c.config.Log.Info("topology", "cluster", next.ClusterName(), "data_center", next.dataCenter,
			"local_nodes", len(next.replicas), "nodes", len(next.facts.nodes))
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

func shuffled[T any](list []T) []T {
	list = slices.Clone(list)
	rand.Shuffle(len(list), func(i, j int) { list[i], list[j] = list[j], list[i] })
	return list
}

// stagger is how long a node gets before the next is tried beside it.
const stagger = 250 * time.Millisecond

// firstToAnswer tries targets in order, overlapping the slow ones, so that a dead node delays
// nobody. A node's refusal is an answer too. Results that come too late go to discard.
func firstToAnswer[Target, Result any](ctx context.Context, targets []Target,
	try func(context.Context, Target) (Result, error), discard func(Result),
) (Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		result Result
		err    error
	}
	outcomes := make(chan outcome)
	run := func(target Target) {
		result, err := try(ctx, target)
		select {
		case outcomes <- outcome{result, err}:
		case <-ctx.Done():
			if err == nil {
				discard(result)
			}
		}
	}
	var last outcome
	for started, ended := 0, 0; ended < len(targets); {
		if started < len(targets) {
			go run(targets[started])
			started++
		}
		select {
		case last = <-outcomes:
			if ended++; last.err == nil || isRefusal(last.err) {
				return last.result, last.err
			}
		case <-time.After(stagger):
		case <-ctx.Done():
			return last.result, ctx.Err()
		}
	}
	return last.result, last.err
}

// isRefusal reports whether a node turned down the login or keyspace, as every other would.
func isRefusal(err error) bool {
	e, ok := errors.AsType[*frame.Error](err)
	return ok && (e.Code == frame.BadCredentials || e.Code >= frame.SyntaxError)
}

// backoff spaces out retries, with jitter so that a fleet does not return all at once.
type backoff struct{ last time.Duration }

func (b *backoff) next() time.Duration {
	b.last = min(max(2*b.last, 100*time.Millisecond), 2*time.Second)
	return b.last/2 + rand.N(b.last/2)
}
