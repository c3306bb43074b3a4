package cql

import (
	"context"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cqltext"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
	"github.com/manx-proxy/manx/selector"
)

// forward turns a QUERY, PREPARE, EXECUTE or BATCH into a request and submits it.
func (c *client) forward(ctx context.Context, f frame.Frame) {
	parsed, err := frame.ParseRequest(f)
	if err != nil {
		c.refuse(f.Stream(), c.server.refusal(malformed, "the request is malformed: "+err.Error()))
		return
	}
	switch f.Op() {
	case frame.OpExecute:
		c.execute(ctx, f, &parsed)
	case frame.OpBatch:
		c.batch(f, &parsed)
	default:
		c.forwardText(ctx, f, &parsed)
	}
}

func (c *client) execute(ctx context.Context, f frame.Frame, parsed *frame.Request) {
	s := c.server.statements.get(f.Version(), parsed.ID)
	if s == nil || !c.known.isCurrent(s) {
		// A node may know it, but only its text tells where it goes and whether it may be repeated.
		c.refuse(f.Stream(), frame.NewUnprepared(parsed.ID))
		return
	}
	if s.revision.Load() != 0 {
		parsed.AskForColumns() // the Java driver prepares again, but keeps the old columns unless the rows bring theirs
	}
	r := c.newRequest(f, parsed)
	if s.Verb == cqltext.Select {
		r.selects = s
	}
	r.aim(s.Summary, s.recipe(c.topology()).key(parsed.Values, &r.key))
	c.run(ctx, r, &s.plan)
}

func (c *client) query(ctx context.Context, f frame.Frame, parsed *frame.Request, p *plan) {
	r := c.newRequest(f, parsed)
	r.aim(p.Summary, recipeFromText(p.text, p.Summary, c.topology()).key(parsed.Values, &r.key))
	c.run(ctx, r, p)
}

func (c *client) prepare(f frame.Frame, parsed *frame.Request, p *plan) {
	s := &statement{plan: *p, version: f.Version(), preparedIn: c.keyspaceOf(parsed)}
	r := c.newRequest(f, parsed)
	r.aim(cqltext.Summary{Verb: cqltext.Select}, nil)
	r.Class = selector.Other
	r.onReply = func(reply frame.Frame) {
		if prepared, err := frame.ParsePrepared(reply); err == nil {
			s.complete(prepared)
			c.known.learn(s, c.server.statements.add(s))
		}
	}
	r.submit(c.pending())
}

// batch routes a BATCH by the first of its statements whose key is known.
func (c *client) batch(f frame.Frame, parsed *frame.Request) {
	r := c.newRequest(f, parsed)
	whole := cqltext.Summary{Verb: cqltext.Modify, Spread: true}
	var key []byte
	for batched := range parsed.Batch() {
		var part cqltext.Summary
		var recipe keyRecipe
		if batched.ID == nil {
			text := string(batched.Text)
			if part = cqltext.Summarize(text, c.keyspaceOf(parsed)); key == nil {
				recipe = recipeFromText(text, part, c.topology())
			}
		} else if s := c.server.statements.get(f.Version(), batched.ID); s != nil {
			if !c.known.isCurrent(s) {
				r.refuse(frame.NewUnprepared(batched.ID), c.pending())
				return
			}
			part, recipe = s.Summary, s.recipe(c.topology())
		}
		if whole.Conditional = whole.Conditional || part.Conditional; key == nil {
			whole.Keyspace, whole.Table, key = part.Keyspace, part.Table, recipe.key(batched.Values, &r.key)
		}
	}
	r.aim(whole, key)
	r.submit(c.pending())
}

func (c *client) topology() *cassandra.Topology { return c.server.config.Cluster.Topology() }

func (c *client) keyspaceOf(parsed *frame.Request) string {
	if parsed.Keyspace != nil {
		return string(parsed.Keyspace)
	}
	return c.session.Profile().Keyspace
}

// plan is how a statement is handled, as far as its text tells.
type plan struct {
	cqltext.Summary
	// text is what a node gets, which is not the client's if that asks about the cluster's nodes.
	text string
	// checksAgreement is set for the query by which drivers wait for a schema change to spread.
	checksAgreement bool
}

// forwardText handles a QUERY or PREPARE.
func (c *client) forwardText(ctx context.Context, f frame.Frame, parsed *frame.Request) {
	p := plan{text: string(parsed.Text)}
	if p.Summary = cqltext.Summarize(p.text, c.keyspaceOf(parsed)); asksAboutNodes(p.Summary) {
		if len(p.text) > longestRead {
			c.refuse(f.Stream(), frame.Errorf(frame.Invalid, "manx: a query on system.%s may have at most %d bytes", p.Table, longestRead))
			return
		}
		p.text, p.checksAgreement = disguise(p.text, p.Table, c.topology(), c.advertised)
		f = f.WithText(p.text)
	}
	if f.Op() == frame.OpPrepare {
		c.prepare(f, parsed, &p)
	} else {
		c.query(ctx, f, parsed, &p)
	}
}

func (c *client) run(ctx context.Context, r *request, p *plan) {
	switch {
	case p.Verb == cqltext.Use:
		c.use(ctx, r, p.Keyspace)
	case p.checksAgreement:
		go r.submitOnAgreement(ctx)
	default:
		r.submit(c.pending())
	}
}

// use moves the client to the session of another keyspace. Its USE runs on that session, where it
// changes nothing, so the answer is Cassandra's own. No later frame is read until then.
func (c *client) use(ctx context.Context, r *request, keyspace string) {
	c.wire.Batch().Flush()
	profile := c.session.Profile()
	profile.Keyspace = keyspace
	next, err := c.server.config.Cluster.Session(profile)
	if err != nil {
		r.refuse(c.server.refusal(tooManySessions, err.Error()), nil)
		return
	}
	defer func() { next.Release() }()

	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	if err := next.Prove(ctx); err != nil {
		r.refuse(asRefusal(err, r.consistency), nil)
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

// refuse answers a request that will never be submitted.
func (r *request) refuse(err *frame.Error, b *wire.Batch) {
	r.Reply(err.Frame(r.frame.Version()), nil, b)
	r.Release()
}
