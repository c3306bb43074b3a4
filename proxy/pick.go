package proxy

import (
	"slices"
	"time"
)

const (
	// passOverAfter is how long a replica may be silent before a group's fallback is preferred to it.
	passOverAfter = time.Second
	// stallShowsWithin is how long a frozen replica may take to be seen as [Stalled].
	stallShowsWithin = 500 * time.Millisecond
)

// purpose is why a replica is wanted.
type purpose uint8

const (
	inTurn purpose = iota
	// outOfTurn is a new request while others wait. It must leave the rate limits' tokens to them.
	outOfTurn
	// asHedge wants only a replica of the key that seems alive and has room to spare.
	asHedge
)

// obstacle is what keeps a request from being sent. Greater ones are more worth waiting for.
type obstacle uint8

const (
	allDown obstacle = iota
	connecting
	rateLimit
	none
)

// pick returns the best untried replica that can take the call now, having charged its rate limit.
func (d *Dispatcher) pick(c *Call, purpose purpose, now time.Duration) (*Replica, obstacle) {
	for g := c.Group; ; g = g.fallback {
		r, obstacle := d.pickFrom(g, c, purpose, now)
		if obstacle != allDown || g.fallback == nil || purpose == asHedge {
			return r, obstacle
		}
	}
}

func (d *Dispatcher) pickFrom(g *Group, c *Call, purpose purpose, now time.Duration) (*Replica, obstacle) {
	d.candidates, d.stats = d.candidates[:0], d.stats[:0]
	mayFallBack := g.fallback != nil && purpose != asHedge
	for _, r := range g.replicas {
		if !slices.Contains(c.tried, r) && (!mayFallBack || r.stats.Silence(now) < passOverAfter) {
			d.candidates, d.stats = append(d.candidates, r), append(d.stats, &r.stats)
		}
	}
	found := allDown
	for len(d.candidates) > 0 {
		i := 0
		if !c.Pinned {
			i = d.selector.Best(d.stats, c.Class, now)
		}
		r := d.candidates[i]
		d.candidates, d.stats = slices.Delete(d.candidates, i, i+1), slices.Delete(d.stats, i, i+1)

		// A frozen replica has no rate limit, and would take all that the busy ones turn away.
		if found == rateLimit && d.isSilent(r, c, now) || purpose == asHedge && d.mayBeFrozen(r, c, now) {
			continue
		}
		reach := c.request.Reach(r)
		switch r.isDown = reach == Down; reach {
		case Down:
			d.selector.Unreachable(&r.stats)
		case Soon:
			found = max(found, connecting)
		case Ready, Stalled:
			if _, limited := r.limit.Limit(now); (!limited || purpose == inTurn) && r.limit.Allow(now) {
				return r, none
			}
			if found = rateLimit; c.Pinned {
				return nil, found
			}
		}
	}
	return nil, found
}

func (d *Dispatcher) isSilent(r *Replica, c *Call, now time.Duration) bool {
	return d.selector.UntilSilent(&r.stats, c.Class, now) == 0
}

// mayBeFrozen clears a replica that has long been silent without stalling. All that it owes may be
// writes which wait for a dead peer, and then it would serve a read at once.
func (d *Dispatcher) mayBeFrozen(r *Replica, c *Call, now time.Duration) bool {
	return d.isSilent(r, c, now) && (r.stats.Silence(now) < stallShowsWithin || c.request.Reach(r) == Stalled)
}
