package cassandra

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/proxy"
)

// pool is a session's connections to one node. They are opened when first wanted.
type pool struct {
	session *Session
	address string
	// conns is replaced whole, so requests read it without a lock.
	conns atomic.Pointer[[]*conn]

	mu sync.Mutex
	// dialing is closed when the dial under way ends. It is nil without one.
	dialing chan struct{}
	// failure is why the last dial failed, until one succeeds.
	failure error
	retry   backoff
	retryAt time.Time
	closed  bool
}

func (p *pool) list() []*conn {
	if conns := p.conns.Load(); conns != nil {
		return *conns
	}
	return nil
}

// pick returns the least busy connection that has room, or nil.
func (p *pool) pick() *conn {
	var best *conn
	for _, c := range p.list() {
		if c.hasRoom() && (best == nil || c.awaited.Load() < best.awaited.Load()) {
			best = c
		}
	}
	return best
}

func (p *pool) reach() proxy.Reach {
	if p.pick() != nil {
		return proxy.Ready
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || p.failure != nil && len(p.list()) == 0 {
		return proxy.Down // the watchdog keeps trying
	}
	if p.failure == nil {
		p.grow()
	}
	return proxy.Soon
}

// await returns a connection, dialling at once if there is none.
func (p *pool) await(ctx context.Context) (*conn, error) {
	if c := p.pick(); c != nil {
		return c, nil
	}
	p.mu.Lock()
	p.grow()
	dialing := p.dialing
	p.mu.Unlock()
	if dialing != nil {
		select {
		case <-dialing:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if c := p.pick(); c != nil {
		return c, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failure != nil {
		return nil, p.failure
	}
	return nil, errors.New(p.address + " has no connection with room")
}

// grow opens one more connection if one is missing. The lock must be held.
func (p *pool) grow() {
	p.keep(func(c *conn) bool { return !c.isClosed() })
	cluster := p.session.cluster
	if p.closed || p.dialing != nil || len(p.list()) >= cluster.config.Conns {
		return
	}
	p.dialing = make(chan struct{})
	cluster.tasks.start(func() { p.dialed(cluster.dial(cluster.ctx, p.address, p.session.dialOptions())) })
}

func (p *pool) dialed(c *conn, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.dialing)
	p.dialing = nil
	cluster := p.session.cluster
	switch {
	case err != nil:
		if p.failure == nil && !isRefusal(err) && cluster.ctx.Err() == nil {
			cluster.config.Log.Warn("node is down", "node", p.address, "cause", err)
		}
		p.failure, p.retryAt = err, time.Now().Add(p.retry.next())
	case p.closed:
		c.close(errRetired)
	default:
		if p.failure != nil && !isRefusal(p.failure) {
			cluster.config.Log.Info("node is back", "node", p.address)
		}
		p.failure, p.retry = nil, backoff{}
		conns := append(slices.Clone(p.list()), c)
		p.conns.Store(&conns)
		p.grow()
	}
}

// keep forgets the other connections. The lock must be held.
func (p *pool) keep(wanted func(*conn) bool) {
	unwanted := func(c *conn) bool { return !wanted(c) }
	if slices.ContainsFunc(p.list(), unwanted) {
		conns := slices.DeleteFunc(slices.Clone(p.list()), unwanted)
		p.conns.Store(&conns)
	}
}

// check looks after the connections, and replaces those that were lost.
func (p *pool) check(now time.Time, redial bool) {
	for _, c := range p.list() {
		c.check(now)
		if c.lacksKeyspace && c.awaited.Load() == 0 && p.session.cluster.Topology().hasKeyspace(p.session.profile.Keyspace) {
			c.close(errRetired)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if redial && now.After(p.retryAt) {
		p.grow()
	}
}

func (p *pool) isIdle() bool {
	return !slices.ContainsFunc(p.list(), func(c *conn) bool { return c.awaited.Load() > 0 })
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	for _, c := range p.list() {
		c.close(errRetired)
	}
	p.conns.Store(nil)
}
