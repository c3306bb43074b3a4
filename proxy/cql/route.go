package cql

import (
	"context"
	"errors"

	"github.com/manx-proxy/manx/internal/cqltext"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
	"github.com/manx-proxy/manx/selector"
)

// slowFactor stretches the timeout for DDL and TRUNCATE, which Cassandra allows a minute.
const slowFactor = 6

// forward turns a QUERY, PREPARE, EXECUTE or BATCH into a request and submits it.
func (c *client) forward(ctx context.Context, f frame.Frame) {
	parsed, err := frame.ParseRequest(f)
	if err != nil {
		c.refuse(f.Stream(), frame.Errorf(frame.Invalid, "manx: the request is malformed: %v", err))
		return
	}
	switch f.Op() {
	case frame.OpExecute:
		c.execute(ctx, f, &parsed)
	case frame.OpQuery:
		c.query(ctx, f, &parsed)
	case frame.OpPrepare:
		c.prepare(f, &parsed)
	default:
		c.batch(f, &parsed)
	}
}

func (c *client) execute(ctx context.Context, f frame.Frame, parsed *frame.Request) {
	s := c.server.statements.get(parsed.ID)
	if s == nil {
		// A node may know it, but only its text tells where it goes and whether it may be repeated.
		c.refuse(f.Stream(), frame.NewUnprepared(parsed.ID))
		return
	}
	r := c.newRequest(f, parsed.Consistency)
	r.aim(s.Summary, s.partitionKey(parsed.Values, &r.key))
	c.run(ctx, r, s.plan)
}

func (c *client) query(ctx context.Context, f frame.Frame, parsed *frame.Request) {
	p, _, f := c.planText(f, parsed)
	r := c.newRequest(f, parsed.Consistency)
	r.aim(p.Summary, nil)
	c.run(ctx, r, p)
}

func (c *client) prepare(f frame.Frame, parsed *frame.Request) {
	p, text, f := c.planText(f, parsed)
	draft := &statement{plan: p, text: text, preparedIn: c.session.Profile().Keyspace}
	r := c.newRequest(f, frame.One)
	r.aim(cqltext.Summary{Verb: cqltext.Select}, nil)
	r.Class = selector.Other
	r.onReply = func(reply frame.Frame) {
		if prepared, err := frame.ParsePrepared(reply); err == nil {
			c.server.statements.add(draft.completed(prepared))
		}
	}
	r.submit(c.wire.Batch())
}

// batch routes a BATCH by the first of its statements whose key is known.
func (c *client) batch(f frame.Frame, parsed *frame.Request) {
	r := c.newRequest(f, parsed.Consistency)
	summary := cqltext.Summary{Verb: cqltext.Modify, Spread: true}
	var key []byte
	for batched := range parsed.Batch() {
		s := c.server.statements.get(batched.ID)
		if s == nil {
			continue
		}
		summary.Conditional = summary.Conditional || s.Conditional
		if key == nil {
			summary.Keyspace, key = s.Keyspace, s.partitionKey(batched.Values, &r.key)
		}
	}
	r.aim(summary, key)
	r.submit(c.wire.Batch())
}

// plan is how a statement is handled, as far as its text tells.
type plan struct {
	cqltext.Summary
	// checksAgreement is set for the query by which drivers wait for a schema change to spread.
	checksAgreement bool
}

// planText reads the statement of a QUERY or PREPARE. It returns the text and the frame to send,
// which differ from the client's if the statement asks about the cluster's nodes.
func (c *client) planText(f frame.Frame, parsed *frame.Request) (plan, string, frame.Frame) {
	text := string(parsed.Text)
	p := plan{Summary: cqltext.Summarize(text, c.session.Profile().Keyspace)}
	if asksAboutNodes(p.Summary) {
		text, p.checksAgreement = disguise(text, p.Table, c.server.config.Cluster.Topology(), c.advertised)
		f = f.WithText(text)
	}
	return p, text, f
}

// aim fills in the dispatcher's view of a request. The key is nil if it is not known.
func (r *request) aim(s cqltext.Summary, key []byte) {
	config := &r.client.server.config
	r.Group = config.Cluster.Topology().Group(s.Keyspace, key)
	r.Class = classify(s, key != nil, r.consistency)
	r.Repeatable = s.Verb == cqltext.Select || s.Verb == cqltext.Use
	r.Hedgeable = r.Repeatable && r.Class != selector.Conditional
	r.atomic = s.Verb == cqltext.Modify && !s.Spread && !s.Conditional
	r.Timeout = config.RequestTimeout
	if s.Verb == cqltext.Other {
		r.Timeout *= slowFactor
	}
}

func classify(s cqltext.Summary, hasKey bool, level frame.Consistency) selector.Class {
	switch {
	case s.Verb == cqltext.Select && level.IsSerial(), s.Verb == cqltext.Modify && s.Conditional:
		return selector.Conditional
	case s.Verb == cqltext.Modify:
		return selector.Write
	case s.Verb != cqltext.Select:
		return selector.Other
	case !hasKey || s.Spread:
		return selector.Scan
	case level.IsWeak():
		return selector.WeakRead
	default:
		return selector.StrongRead
	}
}

func (c *client) run(ctx context.Context, r *request, p plan) {
	switch {
	case p.Verb == cqltext.Use:
		c.use(ctx, r, p.Keyspace)
	case p.checksAgreement:
		go r.submitOnAgreement(ctx)
	default:
		r.submit(c.wire.Batch())
	}
}

// use moves the client to the session of another keyspace. Its USE runs on that session, where it
// changes nothing, so the answer is Cassandra's own. No later frame is read until then.
func (c *client) use(ctx context.Context, r *request, keyspace string) {
	c.wire.Batch().Flush()
	profile := c.session.Profile()
	profile.Keyspace = keyspace
	next := c.server.config.Cluster.Session(profile)
	defer func() { next.Release() }()

	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	if err := next.Prove(ctx); err != nil {
		refusal, ok := errors.AsType[*frame.Error](err)
		if !ok {
			refusal = frame.NewUnavailable("manx: no node can be reached: "+err.Error(), r.consistency)
		}
		r.refuse(refusal, nil)
		return
	}
	accepted := make(chan bool, 1)
	r.session = next
	r.onReply = func(reply frame.Frame) { accepted <- reply.Op() == frame.OpResult }
	r.submit(nil)
	if <-accepted {
		c.session, next = next, c.session
	}
}

func (r *request) submitOnAgreement(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, r.Timeout*3/4) // before drivers give up on the connection
	defer cancel()
	if r.client.server.config.Cluster.AwaitSchemaAgreement(ctx) != nil {
		r.refuse(frame.NewReadTimeout("manx: the nodes do not agree on the schema yet", r.consistency), nil)
		return
	}
	r.submit(nil)
}

// refuse answers a request that will never be submitted.
func (r *request) refuse(err *frame.Error, b *wire.Batch) {
	r.Reply(err.Frame(r.frame.Version()), b)
	r.Release()
}
