package statement

import (
	"context"
	"fmt"
	"slices"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/proxy"
)

// maxOwnPrepares ends the loop with a statement that keeps changing.
const maxOwnPrepares = 3

// Own is a statement that the sidecar runs with its own login. It is prepared when it is first used,
// and is safe for concurrent use.
type Own struct {
	runner *Runner
	plan   plan
	result atomic.Pointer[frame.PreparedResult]
	known  revisionsKnown
}

// Binding is what one run of an [Own] is given.
type Binding struct {
	Level  frame.Consistency
	Values [][]byte
	// Key is the partition key, or nil for a statement on many partitions.
	Key []byte
	// Timestamp, unless zero, is when a write was made, in microseconds.
	Timestamp int64
}

// Own returns a statement, which must name its keyspace.
func (run *Runner) Own(text string) *Own {
	return &Own{runner: run, plan: plan{Summary: cqltext.Summarize(text, ""), text: text}}
}

// RunOnce runs a statement that has no markers and gives no rows, without preparing it.
func (o *Own) RunOnce(ctx context.Context) error {
	c, replies := o.newCaller()
	c.query(ctx, frame.Query(c.version(), o.plan.text), &frame.Request{Consistency: frame.One}, &o.plan, nil)
	if refusal := (<-replies).Frame.Err(); refusal != nil {
		return refusal
	}
	return nil
}

// Prepare prepares the statement now, to see whether it can be run.
func (o *Own) Prepare() error {
	c, replies := o.newCaller()
	c.prepare(frame.Prepare(c.version(), o.plan.text), &frame.Request{}, &o.plan, nil)
	result, err := frame.ParsePrepared((<-replies).Frame)
	if err == nil {
		o.result.Store(&result)
	}
	return err
}

// Execute returns the reply, which may be an error frame. It fails if the statement cannot be prepared.
func (o *Own) Execute(binding Binding) (Reply, error) {
	for prepares := 0; ; prepares++ {
		reply, isPrepared := o.tryExecute(binding)
		if isPrepared {
			return reply, nil
		}
		if prepares == maxOwnPrepares {
			return Reply{}, fmt.Errorf("the statement is still not prepared after %d tries", prepares)
		}
		if err := o.Prepare(); err != nil {
			return Reply{}, err
		}
	}
}

func (o *Own) tryExecute(binding Binding) (reply Reply, isPrepared bool) {
	result := o.result.Load()
	if result == nil {
		return Reply{}, false
	}
	c, replies := o.newCaller()
	s := o.runner.cache.get(c.version(), result.ID)
	if s == nil {
		return Reply{}, false
	}
	r := c.newRequest(binding.frame(c.version(), result), &frame.Request{Consistency: binding.Level})
	r.routePrepared(s, binding.Key, binding.Timestamp != 0)
	r.submit(nil)
	reply = <-replies
	refusal := reply.Frame.Err()
	return reply, refusal == nil || refusal.Code != frame.Unprepared
}

func (b *Binding) frame(v frame.Version, statement *frame.PreparedResult) frame.Frame {
	request := frame.Execute(v, *statement)
	if b.Timestamp == 0 {
		return request.Params(b.Level, b.Values...).Frame()
	}
	return request.ParamsAt(b.Timestamp, b.Level, b.Values...).Frame()
}

// newCaller returns a caller for one request, and where its reply arrives.
func (o *Own) newCaller() (*Caller, mailbox) {
	replies := make(mailbox, 1)
	session := o.runner.config.Cluster.Own()
	return &Caller{runner: o.runner, recipient: replies, session: session, known: &o.known}, replies
}

func (c *Caller) version() frame.Version { return c.session.Profile().Version }

// mailbox is the [Recipient] of one reply, for which a goroutine waits.
type mailbox chan Reply

func (m mailbox) Deliver(reply Reply, _ *proxy.Batch) {
	reply.Frame = slices.Clone(reply.Frame)
	m <- reply
}

func (mailbox) Expect(int)   {}
func (mailbox) IsGone() bool { return false }
func (mailbox) LockedOut()   {}

func (mailbox) RefuseSession(cause string) *frame.Error {
	return frame.Errorf(frame.Overloaded, "manx: %s", cause)
}
