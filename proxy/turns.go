package proxy

import (
	"slices"
	"time"
)

// A call waits for its turn for maxTurnWait, or for so many turns like the last if that is longer, as between regions.
// Then it goes anyway: queueing is for speed, so it must never fail a request that would have succeeded.
const (
	maxTurnWait = time.Second
	turnsToWait = 10
)

// turns holds the unsettled calls of each contended partition, oldest first. Only the first is
// under way: Paxos rounds that overlap undo each other, and back off far longer than they would queue.
type turns map[uint64][]*Call

// awaitTurn reports whether the call has to wait for others.
func (d *Dispatcher) awaitTurn(c *Call, now time.Duration) bool {
	if c.Partition == 0 {
		return false
	}
	d.turns[c.Partition] = append(d.turns[c.Partition], c)
	patience := max(maxTurnWait, turnsToWait*d.lastTurnTook)
	c.awaitsTurn = len(d.turns[c.Partition]) > 1 && d.park(c, now+min(patience, c.Timeout/2))
	return c.awaitsTurn
}

// passTurn takes a settled call out of its queue, and wakes the next.
func (d *Dispatcher) passTurn(c *Call) {
	if c.Partition == 0 {
		return
	}
	if len(c.tried) > 0 {
		d.lastTurnTook = d.clock.Now() - c.lastSentAt
	}
	queue := slices.DeleteFunc(d.turns[c.Partition], func(other *Call) bool { return other == c })
	d.turns[c.Partition] = queue
	if len(queue) == 0 {
		delete(d.turns, c.Partition)
	} else if queue[0].awaitsTurn {
		d.alarms.set(queue[0], d.clock.Now())
	}
}
