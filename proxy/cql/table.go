package cql

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cqltext"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/keyvalue"
	"github.com/manx-proxy/manx/proxy"
)

// table is a key-value store on a Cassandra table. Its statements take the same way as any client's,
// from a client that has no socket and the sidecar's own login.
type table struct {
	client *client
	texts  map[keyvalue.Verb]string
	ids    [keyvalue.Delete + 1]atomic.Pointer[[]byte]
}

// OpenTable returns a key-value store on a table with the columns "key blob PRIMARY KEY, value blob".
// It creates the table if asked to, but never its keyspace.
func (s *Server) OpenTable(ctx context.Context, keyspace, name string, create bool) (keyvalue.Store, error) {
	session := s.config.Cluster.Own()
	name = cqltext.QuoteName(keyspace) + "." + cqltext.QuoteName(name)
	t := &table{
		client: &client{server: s, session: session, framing: session.Profile().Framing, known: &revisionsKnown{}},
		texts: map[keyvalue.Verb]string{
			keyvalue.Get:    "SELECT value FROM " + name + " WHERE key = ?",
			keyvalue.Put:    "INSERT INTO " + name + " (key, value) VALUES (?, ?)",
			keyvalue.Delete: "DELETE FROM " + name + " WHERE key = ?",
		},
	}
	if create {
		ddl := frame.Query(frame.V4, "CREATE TABLE IF NOT EXISTS "+name+" (key blob PRIMARY KEY, value blob)")
		if reply, _ := t.client.ask(ddl); reply.Err() != nil {
			return nil, reply.Err()
		}
		if err := s.config.Cluster.AwaitSchemaAgreement(ctx); err != nil {
			return nil, err
		}
	}
	_, err := t.prepare(keyvalue.Put)
	return t, err
}

// ask runs a request for a client without a socket, and returns the reply and who gave it.
func (c *client) ask(f frame.Frame) (reply frame.Frame, from *proxy.Replica) {
	done := make(chan struct{})
	own := &client{server: c.server, session: c.session, framing: c.framing, checksAgreement: true, known: c.known}
	own.sink = func(f frame.Frame, replica *proxy.Replica) {
		reply, from = slices.Clone(f), replica
		close(done)
	}
	own.forward(context.Background(), f)
	<-done
	return reply, from
}

func (t *table) prepare(verb keyvalue.Verb) ([]byte, error) {
	reply, _ := t.client.ask(frame.Prepare(frame.V4, t.texts[verb]))
	prepared, err := frame.ParsePrepared(reply)
	if err == nil {
		t.ids[verb].Store(&prepared.ID)
	}
	return prepared.ID, err
}

// Do implements [keyvalue.Store].
func (t *table) Do(op keyvalue.Request) (keyvalue.Response, error) {
	if op.Require != keyvalue.Unconditional {
		return keyvalue.Response{}, fmt.Errorf("%w: on Cassandra the last write wins and values have no version, "+
			"so If-Match and If-None-Match cannot be kept", keyvalue.ErrInvalid)
	}
	level, values := frame.Quorum, [][]byte{op.Key}
	if op.Verb == keyvalue.Put {
		values = append(values, op.Value)
	} else if op.Verb == keyvalue.Get && op.Consistency == keyvalue.Weak {
		level = frame.LocalOne
	}
	var id []byte
	if known := t.ids[op.Verb].Load(); known != nil {
		id = *known
	}
	for tries := 0; ; tries++ {
		reply, from := t.client.ask(frame.New(frame.V4, frame.OpExecute).ShortBytes(id).Params(level, values...).Frame())
		if err := reply.Err(); err == nil || err.Code != frame.Unprepared || tries == 3 {
			return responseOf(op.Verb, reply, from)
		}
		var err error
		if id, err = t.prepare(op.Verb); err != nil {
			return keyvalue.Response{}, fmt.Errorf("%w: %w", keyvalue.ErrUnavailable, err)
		}
	}
}

func responseOf(verb keyvalue.Verb, reply frame.Frame, from *proxy.Replica) (response keyvalue.Response, err error) {
	if from != nil {
		response.Replica = from.Address()
	}
	if err := reply.Err(); err != nil {
		return response, fmt.Errorf("%w: %w", kindOf(verb, err.Code), err)
	}
	if verb != keyvalue.Get {
		return response, nil
	}
	rows, err := frame.ParseRows(reply)
	switch {
	case err != nil:
		return response, errors.Join(keyvalue.ErrUnavailable, err)
	case len(rows) == 0 || rows[0][0] == nil:
		return response, keyvalue.ErrNotFound
	}
	response.Value = rows[0][0]
	return response, nil
}

func kindOf(verb keyvalue.Verb, code frame.Code) error {
	switch {
	case code == frame.Unauthorized:
		return keyvalue.ErrForbidden
	case code == frame.Invalid:
		return keyvalue.ErrInvalid
	case verb == keyvalue.Get, slices.Contains([]frame.Code{frame.Unavailable, frame.Overloaded, frame.IsBootstrapping, frame.Unprepared}, code):
		return keyvalue.ErrUnavailable
	default:
		return keyvalue.ErrUnknown
	}
}
