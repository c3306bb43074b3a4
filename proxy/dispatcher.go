package proxy

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/manx-proxy/manx/internal/wire"
	"github.com/manx-proxy/manx/selector"
)

const (
	// maxAttempts bounds the load that one failing request can cause.
	maxAttempts = 4
	// A request that waits for a connection looks again after a quarter of its wait so far,
	// within these bounds.
	minRecheck = time.Millisecond
	maxRecheck = 50 * time.Millisecond
)

// Config sets up a dispatcher. The zero value is fit for production.
type Config struct {
	Policy selector.Policy
	// Clock and Random default to the real time and a random seed.
	Clock  Clock
	Random *rand.Rand
}

// Dispatcher sends each request to its best replica. It is safe for concurrent use.
//
// Every decision is taken under one lock and comes out as a step, which runs after the lock is
// released. No I/O happens under it.
type Dispatcher struct {
	clock Clock

	mu       sync.Mutex
	selector *selector.Selector
	alarms   alarms
	// Scratch space for ranking.
	candidates []*Replica
	stats      []*selector.Replica
}

// NewDispatcher returns a dispatcher. It runs no goroutine and needs no closing.
func NewDispatcher(config Config) *Dispatcher {
	if config.Clock == nil {
		config.Clock = newSystemClock()
	}
	if config.Random == nil {
		config.Random = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	}
	d := &Dispatcher{clock: config.Clock, selector: selector.New(config.Policy, config.Random)}
	d.alarms = alarms{clock: d.clock, ring: d.wake}
	return d
}

// Submit starts a request. From here until Release, the call belongs to the dispatcher.
func (d *Dispatcher) Submit(c *Call, request Request, b *wire.Batch) {
	c.request = request
	c.holds.Store(1)
	d.mu.Lock()
	now := d.clock.Now()
	c.progress = progress{submittedAt: now, tried: c.tried[:0]}
	next := d.advance(c, now)
	d.mu.Unlock()
	next.run(b)
}

// advance decides what becomes of an unsettled call that has no attempt in flight.
func (d *Dispatcher) advance(c *Call, now time.Duration) step {
	waited := now - c.submittedAt
	if waited >= c.Timeout || len(c.tried) >= maxAttempts || c.request.Abandoned() {
		return d.giveUp(c)
	}
	switch replica, reach := d.pick(c, now); reach {
	case Ready:
		return d.start(c, replica, now)
	case Soon:
		d.alarms.set(c, now+min(max(waited/4, minRecheck), maxRecheck))
		return step{}
	default:
		return d.giveUp(c)
	}
}

// pick returns the best untried replica that is ready, or else the best hope that there is.
func (d *Dispatcher) pick(c *Call, now time.Duration) (*Replica, Reach) {
	hope := Down
	for g := c.Group; g != nil && hope == Down; g = g.fallback {
		d.candidates, d.stats = d.candidates[:0], d.stats[:0]
		for _, r := range g.replicas {
			if !slices.Contains(c.tried, r) {
				d.candidates, d.stats = append(d.candidates, r), append(d.stats, &r.stats)
			}
		}
		for len(d.candidates) > 0 {
			i := d.selector.Best(d.stats, c.Class, now)
			switch r := d.candidates[i]; c.request.Reach(r) {
			case Ready:
				return r, Ready
			case Soon:
				hope = Soon
			case Down:
				d.selector.Unreachable(&r.stats)
			}
			d.candidates, d.stats = slices.Delete(d.candidates, i, i+1), slices.Delete(d.stats, i, i+1)
		}
	}
	return nil, hope
}

func (d *Dispatcher) start(c *Call, r *Replica, now time.Duration) step {
	d.selector.Sent(&r.stats, c.Class, now)
	c.tried = append(c.tried, r)
	c.inFlight++
	c.holds.Inc()
	return step{action: send, Attempt: Attempt{dispatcher: d, call: c, replica: r, sentAt: now}}
}

func (d *Dispatcher) giveUp(c *Call) step {
	switch {
	case c.lastError != nil:
		return d.settle(c, step{action: reply, reply: c.lastError})
	case c.lost:
		return d.settle(c, step{action: fail, failure: Unanswered})
	default:
		return d.settle(c, step{action: fail, failure: Unreachable})
	}
}

// settle makes s the call's one reply.
func (d *Dispatcher) settle(c *Call, s step) step {
	c.settled = true
	d.alarms.cancel(c)
	s.call = c
	return s
}

// wake serves the calls whose alarms are due.
func (d *Dispatcher) wake() {
	var b wire.Batch
	defer b.Flush()
	for {
		d.mu.Lock()
		now := d.clock.Now()
		c := d.alarms.takeDue(now)
		if c == nil {
			d.mu.Unlock()
			return
		}
		next := d.advance(c, now)
		d.mu.Unlock()
		next.run(&b)
	}
}

// step is a decision, to be carried out without the lock. The zero value does nothing.
type step struct {
	Attempt
	action  action
	reply   []byte
	failure Failure
}

type action uint8

const (
	send action = iota + 1
	reply
	fail
)

func (s *step) run(b *wire.Batch) {
	switch s.action {
	case send:
		s.call.request.Send(s.Attempt, b)
	case reply:
		s.call.request.Reply(s.reply, b)
		s.call.drop()
	case fail:
		s.call.request.Fail(s.failure, b)
		s.call.drop()
	}
}
