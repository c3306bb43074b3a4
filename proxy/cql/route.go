package cql

import (
	"context"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/discovery"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/proxy"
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
	if s == nil {
		// A node may know it, but only its text tells where it goes and whether it may be repeated.
		c.refuse(f.Stream(), frame.NewUnprepared(parsed.ID))
		return
	}
	current := s.shape.Load()
	readsTable := s.Verb == cqltext.Select && s.Table != ""
	reliesOnColumns := readsTable && f.Version() < frame.V5 && parsed.SkipsColumns()
	if c.known.isOutdated(s, reliesOnColumns) {
		c.refuse(f.Stream(), s.unprepared())
		return
	}
	// The Java driver prepares again, but keeps the old columns unless the rows bring theirs.
	mayHaveOldColumns := reliesOnColumns && current.revision() != 0
	if mayHaveOldColumns || s.needsMask() {
		parsed.AskForColumns()
	}
	r := c.newRequest(f, parsed)
	r.statements = append(r.statements, s)
	r.reliesOnColumns = reliesOnColumns
	r.width = current.width
	mayHedge := c.mayHedgeWrites(parsed)
	t := c.topology()
	r.aim(&s.plan, s.recipe(t).key(parsed.Values, &r.key))
	if mayHedge && s.derive(t).storesTheSameTwice {
		r.allowRepeats(t)
	}
	if r.Hedgeable {
		r.Usual = s.usualFor(r.Class, r.consistency)
	}
	if s.Verb == cqltext.Use {
		c.use(ctx, r, s.Keyspace)
	} else {
		r.submit(c.pending())
	}
}

func (c *client) query(ctx context.Context, f frame.Frame, parsed *frame.Request, p *plan) {
	r := c.newRequest(f, parsed)
	mayHedge := c.mayHedgeWrites(parsed)
	t := c.topology()
	r.aim(p, recipeFromText(p.text, p.Summary, t).key(parsed.Values, &r.key))
	if mayHedge && storesTheSameTwice(p.text, p.Summary, t) {
		r.allowRepeats(t)
	}
	if p.Verb == cqltext.Use {
		c.use(ctx, r, p.Keyspace)
	} else {
		r.submitNew(c.server.spreading.affects(p.Summary))
	}
}

func (c *client) prepare(f frame.Frame, parsed *frame.Request, p *plan) {
	s := &statement{plan: *p, version: f.Version(), preparedIn: c.keyspaceOf(parsed)}
	r := c.newRequest(f, parsed)
	r.aim(&plan{Summary: cqltext.Summary{Verb: cqltext.Select}}, nil)
	r.Class = selector.Other
	r.tellsOfSchema = p.discovery == nil
	if p.Verb == cqltext.Select && p.staysOnOneNode(true) {
		r.keepToOneNode() // its columns depend on the node's release
	}
	r.onReply = func(reply frame.Frame) {
		if prepared, err := frame.ParsePrepared(reply); err == nil {
			s.complete(prepared)
			c.known.learn(s.id, c.server.statements.add(s))
		}
	}
	r.submitNew(c.server.spreading.affects(p.Summary))
}

// batch routes a BATCH by the first of its statements whose key is known.
func (c *client) batch(f frame.Frame, parsed *frame.Request) {
	r := c.newRequest(f, parsed)
	whole := plan{Summary: cqltext.Summary{Verb: cqltext.Modify, Spread: true}}
	var key []byte
	isAffected := false
	mayHedge := c.mayHedgeWrites(parsed)
	t := c.topology()
	for batched := range parsed.Batch() {
		var part cqltext.Summary
		var recipe keyRecipe
		if batched.ID == nil {
			text := string(batched.Text)
			part = cqltext.Summarize(text, c.keyspaceOf(parsed))
			isAffected = isAffected || c.server.spreading.affects(part)
			mayHedge = mayHedge && storesTheSameTwice(text, part, t)
			if key == nil {
				recipe = recipeFromText(text, part, t)
			}
		} else {
			s := c.server.statements.get(f.Version(), batched.ID)
			if s == nil || c.known.isOutdated(s, false) {
				r.refuse(frame.NewUnprepared(batched.ID), c.pending())
				return
			}
			r.statements = append(r.statements, s)
			part = s.Summary
			recipe = s.recipe(t)
			mayHedge = mayHedge && s.derive(t).storesTheSameTwice
		}
		whole.Conditional = whole.Conditional || part.Conditional
		if key == nil {
			whole.Keyspace = part.Keyspace
			whole.Table = part.Table
			key = recipe.key(batched.Values, &r.key)
		}
	}
	r.aim(&whole, key)
	if mayHedge {
		r.allowRepeats(t)
	}
	r.submitNew(isAffected)
}

func (c *client) topology() *cassandra.Topology { return c.server.config.Cluster.Topology() }

func (c *client) keyspaceOf(parsed *frame.Request) string {
	if parsed.Keyspace != nil {
		return string(parsed.Keyspace)
	}
	return c.session.Profile().Keyspace
}

// forwardText handles a QUERY or PREPARE.
func (c *client) forwardText(ctx context.Context, f frame.Frame, parsed *frame.Request) {
	p := plan{text: string(parsed.Text)}
	p.Summary = cqltext.Summarize(p.text, c.keyspaceOf(parsed))
	if discovery.AsksAboutNodes(p.Summary) {
		if len(p.text) > longestRead {
			c.refuse(f.Stream(), frame.Errorf(frame.Invalid, "manx: a query on system.%s may have at most %d bytes", p.Table, longestRead))
			return
		}
		p.discovery = new(discovery.Disguise(p.text, p.Table, c.topology(), c.advertised))
		p.text = p.discovery.Text
		if f.Op() == frame.OpQuery && p.needsMask() {
			parsed.AskForColumns()
		}
		f = f.WithText(p.text)
	}
	if f.Op() == frame.OpPrepare {
		c.prepare(f, parsed, &p)
	} else {
		c.query(ctx, f, parsed, &p)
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
func (r *request) refuse(err *frame.Error, b *proxy.Batch) {
	r.Reply(err.Frame(r.frame.Version()), nil, b)
	r.Release()
}
