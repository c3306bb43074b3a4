package cql

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/proxy"
)

// After a schema change, a driver waits until its nodes agree, and it knows only one. So the sidecar
// waits in the driver's place, wherever it can without running into the driver's own timeouts:
//
//   - A reply that tells of the change waits briefly, which is nearly always enough.
//   - If it was not, requests are kept off the coordinators that lack the change. Replicas need it too,
//     so new statements on what was changed wait for longer.
//   - So does a driver's check for agreement.

// briefWait is 1.5 s by default, which is within the 2 s that the Java driver allows a request.
func (s *Server) briefWait() time.Duration { return s.config.RequestTimeout / 8 }

// longWait ends before drivers give up on the connection.
func (s *Server) longWait() time.Duration { return s.config.RequestTimeout * 3 / 4 }

// awaitAgreement reports whether the live nodes agree by the deadline.
func (s *Server) awaitAgreement(deadline time.Time) bool {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	return s.config.Cluster.AwaitSchemaAgreement(ctx) == nil
}

// checkSchema reports false if the node is behind.
func (s *Server) checkSchema(node *proxy.Replica) bool {
	ctx, cancel := context.WithTimeout(context.Background(), s.briefWait())
	defer cancel()
	return s.config.Cluster.CheckSchema(ctx, node)
}

// commitToSchema returns once a request that was made at the given time may be told of the newest schema.
func (s *Server) commitToSchema(askedAt time.Time) {
	ctx, cancel := context.WithDeadline(context.Background(), askedAt.Add(s.briefWait()))
	defer cancel()
	s.config.Cluster.CommitToSchema(ctx)
}

// endTelling ends an attempt whose reply tells the client of the schema. The result must own its reply.
func (r *request) endTelling(a proxy.Attempt, result proxy.Result) {
	server := r.client.server
	if change, isChange := frame.ParseSchemaChange(result.Reply); isChange {
		server.config.Cluster.SchemaChanged(a.Replica())
		server.statements.doubt(change)
		r.hold = server.holdChange(change, r.submittedAt)
	} else {
		isCurrent := server.checkSchema(a.Replica())
		server.commitToSchema(r.submittedAt)
		if !isCurrent && r.isRead() {
			result.Outcome = proxy.Declined // a node with the newest schema may say otherwise
		}
	}
	a.End(result, nil)
}

// holdChange returns the hold for the reply to DDL.
func (s *Server) holdChange(change frame.SchemaChanged, askedAt time.Time) func(frame.Frame) frame.Frame {
	return func(reply frame.Frame) frame.Frame {
		s.commitToSchema(askedAt)
		s.statements.doubt(change) // again, since a check may have met a node that lacked the change
		if s.config.Cluster.IsSchemaSpreading() {
			s.noteSpreading(change)
		}
		return reply
	}
}

// holdCheck is the hold for the reply to a driver's check for agreement.
func (s *Server) holdCheck(reply frame.Frame) frame.Frame {
	if reply.Op() != frame.OpResult || s.awaitAgreement(time.Now().Add(s.longWait())) {
		return reply
	}
	return frame.NewReadTimeout("manx: the nodes do not agree on the schema yet", frame.One).Frame(reply.Version())
}

func (c *client) replyAfter(hold func(frame.Frame) frame.Frame, reply frame.Frame, stream int16, weight int64) {
	c.deliver(stream, hold(reply), nil, nil)
	c.answered(weight)
}

// spreading holds the changes that clients have been told of before all nodes had them.
type spreading struct {
	mu      sync.RWMutex
	changes []*frame.SchemaChanged
}

func (s *Server) noteSpreading(change frame.SchemaChanged) {
	list := &s.spreading
	list.mu.Lock()
	defer list.mu.Unlock()
	list.changes = append(list.changes, &change)
	go func() {
		s.awaitAgreement(time.Now().Add(s.longWait()))
		list.mu.Lock()
		defer list.mu.Unlock()
		list.changes = slices.DeleteFunc(list.changes, func(other *frame.SchemaChanged) bool { return other == &change })
	}()
}

// affects reports whether a statement on a table should wait for one of the changes.
func (list *spreading) affects(s cqltext.Summary) bool {
	list.mu.RLock()
	defer list.mu.RUnlock()
	return s.Table != "" && slices.ContainsFunc(list.changes, func(change *frame.SchemaChanged) bool {
		return change.Keyspace == s.Keyspace && (change.Target != "TABLE" || change.Name == s.Table)
	})
}

// submitNew submits a statement that came as text, and so may rely on a change that is still spreading.
func (r *request) submitNew(isAffected bool) {
	server := r.client.server
	if !isAffected {
		r.submit(r.client.pending())
		return
	}
	go func() {
		server.awaitAgreement(time.Now().Add(server.longWait()))
		r.submit(nil)
	}()
}
