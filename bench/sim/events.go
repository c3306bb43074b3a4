package sim

import "time"

// An actor does something when its time comes.
type actor interface{ act() }

type actorFunc func()

func (f actorFunc) act() { f() }

type event struct {
	at    time.Duration
	actor actor
}

// agenda is the virtual clock and a binary heap of what is to come. It does not use container/heap,
// which would allocate for each of a run's millions of events.
type agenda struct {
	now    time.Duration
	events []event
}

func (a *agenda) after(d time.Duration, actor actor) {
	e := event{at: a.now + d, actor: actor}
	a.events = append(a.events, e)
	i := len(a.events) - 1
	for i > 0 {
		parent := (i - 1) / 2
		if a.events[parent].at <= e.at {
			break
		}
		a.events[i] = a.events[parent]
		i = parent
	}
	a.events[i] = e
}

// step runs the next event.
func (a *agenda) step() {
	next := a.pop()
	a.now = next.at
	next.actor.act()
}

// pop takes the earliest event off the heap.
func (a *agenda) pop() event {
	next := a.events[0]
	size := len(a.events) - 1
	last := a.events[size]
	i := 0
	for child := 1; child < size; child = 2*i + 1 {
		if child+1 < size && a.events[child+1].at < a.events[child].at {
			child++
		}
		if a.events[child].at >= last.at {
			break
		}
		a.events[i] = a.events[child]
		i = child
	}
	a.events[i] = last
	a.events = a.events[:size]
	return next
}
