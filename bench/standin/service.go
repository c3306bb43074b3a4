package standin

import (
	"slices"
	"sync"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/proxy"
)

// clock is a node's own time, which stands still while the node is frozen.
type clock struct {
	mu       sync.Mutex
	start    time.Time
	frozenAt time.Time
}

func (c *clock) now() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.frozenAt.IsZero() {
		return c.frozenAt.Sub(c.start)
	}
	return time.Since(c.start)
}

func (c *clock) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.frozenAt = time.Now()
}

func (c *clock) resume() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.start = c.start.Add(time.Since(c.frozenAt))
	c.frozenAt = time.Time{}
}

// service holds replies back until the node would have got through its queue. The times are worked
// out on arrival, so a timer that fires late delays a reply but takes nothing from the capacity.
type service struct {
	mu sync.Mutex
	// freeAt is when each slot falls free. They are taken in turn.
	freeAt []time.Duration
	turn   int
	jobs   []job
}

type job struct {
	conn          *conn
	reply         frame.Frame
	stream        int16
	wantsFeedback bool
	due           time.Duration
}

// serve sends the reply to a read or a write when the node is done with it.
func (n *Node) serve(c *conn, request, reply frame.Frame) {
	options := &n.cluster.options
	s := &n.service
	j := job{conn: c, reply: reply, stream: request.Stream(), wantsFeedback: request.Has(frame.HasPayload)}
	if options.ServiceTime == 0 {
		c.reported = j.finish(0, 100*time.Microsecond, c.reported, c.wire.Batch())
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.turn = (s.turn + 1) % len(s.freeAt)
	s.freeAt[s.turn] = max(s.freeAt[s.turn], n.clock.now()) + options.ServiceTime
	j.reply = slices.Clone(reply)
	j.due = s.freeAt[s.turn]
	s.jobs = append(s.jobs, j)
	if len(s.jobs) == 1 {
		n.running.Go(n.work)
	}
}

// work finishes jobs until there is none.
func (n *Node) work() {
	var b proxy.Batch
	var buf []byte
	defer b.Flush()
	s := &n.service
	for {
		s.mu.Lock()
		j := s.jobs[0]
		s.mu.Unlock()
		for n.clock.now() < j.due && !j.conn.killed.Load() {
			b.Flush()
			time.Sleep(j.due - n.clock.now())
			n.awaitThaw()
		}
		s.mu.Lock()
		s.jobs = s.jobs[1:]
		left := len(s.jobs)
		s.mu.Unlock()
		buf = j.finish(left, n.cluster.options.ServiceTime, buf, &b)
		if left == 0 {
			return
		}
	}
}

// finish sends the reply, with the feedback plugin's report if that is wanted. It returns buf for reuse.
func (j *job) finish(queue int, service time.Duration, buf []byte, b *proxy.Batch) []byte {
	reply := j.reply
	if j.wantsFeedback {
		report := append(make(frame.Builder, 0, 16), 1).Int(queue).Int(int(service.Microseconds())).Int(1)
		reply, _ = reply.WithPayload(buf, "manx", report)
		buf = reply
	}
	j.conn.wire.Send(reply, j.stream, b)
	return buf
}
