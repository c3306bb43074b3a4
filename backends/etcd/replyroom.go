package etcd

import (
	"context"
	"errors"
	"math"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// leastReplyRoom is what a read sets aside for its reply while values are small.
	leastReplyRoom = 16 << 10
	// replyCopies is how often a reply is held while it arrives: in gRPC's buffers, joined, and decoded.
	replyCopies = 3
	// lookForClientEvery is how often a read that waits for memory asks whether its client is still there.
	lookForClientEvery = 50 * time.Millisecond
)

var errNoMemory = errors.New("--memory-budget has no room for the value")

// readWithinBudget is [run] for a read, and sets memory aside for the reply before it asks. gRPC turns a larger
// reply away without holding it and tells its size, so the read is then made again with enough, up to largest.
func readWithinBudget[R headed](
	ctx context.Context, c *Cluster, op operation[R], largest int, sizeOf func(R) int,
) *answer[R] {
	budget := c.config.Memory
	if budget == nil {
		return run(ctx, c, op)
	}
	// A mere guess must fit in the quarter that large requests leave free, or one large reply would hold up all reads.
	guess := min(int(c.replyRoom.Load()), budget.Limit()/4/replyCopies, largest)
	for room := max(guess, leastReplyRoom); ; {
		if !c.takeRoom(ctx, replyCopies*room, op.isAbandoned) {
			return &answer[R]{err: errNoMemory}
		}
		a := run(ctx, c, op.withReplyUpTo(room))
		budget.Return(replyCopies * room)
		needed := oversize(a.err)
		if needed <= room || needed > largest {
			c.learnReplySize(sizeOf(a.reply))
			return a
		}
		room = min(needed+needed/16, largest) // it may grow meanwhile
	}
}

func (op operation[R]) withReplyUpTo(bytes int) operation[R] {
	invoke := op.invoke
	op.invoke = func(ctx context.Context, l *link, options ...grpc.CallOption) (R, error) {
		return invoke(ctx, l, append(options, grpc.MaxCallRecvMsgSize(bytes))...)
	}
	return op
}

// takeRoom waits for the bytes until the request's time is up, or its client has left. isAbandoned may be nil.
func (c *Cluster) takeRoom(ctx context.Context, bytes int, isAbandoned func() bool) bool {
	if c.config.Memory.TryTake(bytes) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, c.config.RequestTimeout)
	defer cancel()
	taken := make(chan bool)
	go func() { taken <- c.config.Memory.Take(ctx, bytes) }()
	looks := time.Tick(lookForClientEvery)
	for {
		select {
		case isTaken := <-taken:
			return isTaken
		case <-looks:
			if isAbandoned != nil && isAbandoned() {
				cancel()
			}
		}
	}
}

// learnReplySize follows larger replies at once and smaller ones slowly, so that few reads are made twice.
func (c *Cluster) learnReplySize(bytes int) {
	c.replyRoom.Store(max(int64(bytes+bytes/8), c.replyRoom.Load()*7/8))
}

// largestReply is the most that a forwarded read may bring. Its copies then leave a quarter of the budget free.
func (c *Cluster) largestReply() int {
	if c.config.Memory == nil {
		return math.MaxInt32
	}
	return min(c.config.Memory.Limit()/(replyCopies+1), math.MaxInt32)
}

// explainOversize names the budget if a read has failed for the size of its reply.
// etcd has the same words for a request that it finds too large.
func (c *Cluster) explainOversize(err error, requestSize int) error {
	if err == nil || c.config.Memory == nil {
		return err
	}
	size := oversize(err)
	if size <= c.largestReply() || size == requestSize {
		return err
	}
	const reason = "manx: the reply has %d bytes, more than a quarter of --memory-budget; " +
		"read fewer keys at a time, or raise that"
	c.config.Memory.NoteRefusal()
	return status.Errorf(codes.ResourceExhausted, reason, size)
}
