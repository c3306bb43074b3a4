package ratelimit

import (
	"container/list"
	"time"
)

// A burst ends by itself, and would have been served had it queued at the replicas. So while
// requests have been arriving for no longer than burstTime, they may wait for burstWait.
// A new burst can begin once nothing has arrived for burstTime.
const (
	burstTime = 3 * time.Second
	burstWait = 10 * time.Second
)

// Backlog holds requests in one queue for each replica group, and serves the groups in turn.
type Backlog[Group comparable, Request any] struct {
	maxBytes int
	maxWait  time.Duration

	// Requests have been arriving from the first of these times to the last.
	firstPush, lastPush time.Duration
	bytes               int
	queues              map[Group]*queue[Group, Request]
	// turns holds the queues, the one that has gone unserved longest first.
	turns list.List
}

type queue[Group comparable, Request any] struct {
	group   Group
	waiting []entry[Request]
}

type entry[Request any] struct {
	request Request
	size    int
	since   time.Duration
}

// NewBacklog returns a backlog that holds at most maxBytes, and in a lasting overload no request
// for longer than maxWait.
func NewBacklog[Group comparable, Request any](maxBytes int, maxWait time.Duration) *Backlog[Group, Request] {
	return &Backlog[Group, Request]{
		maxBytes: maxBytes,
		maxWait:  maxWait,
		lastPush: -2 * burstTime, // so that the first push begins a burst
		queues:   map[Group]*queue[Group, Request]{},
	}
}

// IsEmpty reports whether nothing waits.
func (b *Backlog[Group, Request]) IsEmpty() bool { return len(b.queues) == 0 }

// Len returns how many requests wait.
func (b *Backlog[Group, Request]) Len() (n int) {
	for _, q := range b.queues {
		n += len(q.waiting)
	}
	return n
}

func (b *Backlog[Group, Request]) allowedWait() time.Duration {
	if b.lastPush-b.firstPush <= burstTime {
		return burstWait
	}
	return b.maxWait
}

// Push queues a request, or reports false. A queue whose head has used up half its time takes no
// more: a refusal now is better than one after the whole wait.
func (b *Backlog[Group, Request]) Push(group Group, request Request, size int, now time.Duration) bool {
	if now-b.lastPush > burstTime {
		b.firstPush = now
	}
	b.lastPush = now
	q := b.queues[group]
	isFull := b.bytes+size > b.maxBytes
	isStuck := q != nil && now-q.waiting[0].since > b.allowedWait()/2
	if isFull || isStuck {
		return false
	}
	if q == nil {
		q = &queue[Group, Request]{group: group}
		b.queues[group] = q
		b.turns.PushBack(q)
	}
	q.waiting = append(q.waiting, entry[Request]{request: request, size: size, since: now})
	b.bytes += size
	return true
}

// Serve offers the head of each queue to take, group after group, until it takes none of them.
// Requests that have waited too long go to expire instead. Neither function may call Push.
func (b *Backlog[Group, Request]) Serve(now time.Duration, take func(Request) bool, expire func(Request)) {
	for turn := b.turns.Front(); turn != nil; {
		q := turn.Value.(*queue[Group, Request])
		for len(q.waiting) > 0 && now-q.waiting[0].since >= b.allowedWait() {
			expire(b.pop(q))
		}
		served := len(q.waiting) > 0 && take(q.waiting[0].request)
		if served {
			b.pop(q)
		}
		next := turn.Next()
		switch {
		case len(q.waiting) == 0:
			b.turns.Remove(turn)
			delete(b.queues, q.group)
		case served && next == nil:
			next = turn
		case served:
			b.turns.MoveToBack(turn)
		}
		turn = next
	}
}

func (b *Backlog[Group, Request]) pop(q *queue[Group, Request]) Request {
	head := q.waiting[0]
	q.waiting[0] = entry[Request]{}
	q.waiting = q.waiting[1:]
	b.bytes -= head.size
	return head.request
}
