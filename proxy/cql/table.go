package cql

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/quorum"
)

// scanRows is few, since a scan brings each value from every replica to the coordinator.
const scanRows = 32

var levels = map[quorum.Level]frame.Consistency{
	quorum.LocalOne: frame.LocalOne, quorum.One: frame.One, quorum.Two: frame.Two, quorum.Three: frame.Three,
	quorum.Majority: frame.Quorum, quorum.All: frame.All,
}

// Table is a [quorum.Store] on a Cassandra table. Its statements take the same way as any client's,
// from a client that has no socket and the sidecar's own login.
type Table struct {
	client                          *client
	keyspace, name                  string
	verbs                           [keyvalue.Delete + 1]tableStatement
	swap, scanFirst, scan, settings tableStatement
	lastStamp                       atomic.Int64
}

// tableStatement is prepared when it is first used.
type tableStatement struct {
	text     string
	prepared atomic.Pointer[frame.PreparedResult]
}

// OpenTable opens one with the columns "key blob PRIMARY KEY, value blob". It creates the table if
// asked to, but never its keyspace.
func (s *Server) OpenTable(ctx context.Context, keyspace, name string, create bool) (*Table, error) {
	t := &Table{client: &client{server: s, known: &revisionsKnown{}}, keyspace: keyspace, name: name}
	name = cqltext.QuoteName(keyspace) + "." + cqltext.QuoteName(name)
	t.verbs[keyvalue.Get].text = "SELECT value FROM " + name + " WHERE key = ?"
	t.verbs[keyvalue.Put].text = "INSERT INTO " + name + " (key, value) VALUES (?, ?)"
	t.verbs[keyvalue.Delete].text = "DELETE FROM " + name + " WHERE key = ?"
	t.swap.text = "UPDATE " + name + " USING TTL 0 SET value = ? WHERE key = ? IF value = ?" // whatever the table's default
	// Cassandra repairs only the columns that a read names, and this names the value without fetching it.
	t.scanFirst.text = fmt.Sprintf("SELECT key, WRITETIME(value) FROM %s LIMIT %d", name, scanRows)
	t.scan.text = fmt.Sprintf("SELECT key, WRITETIME(value) FROM %s WHERE TOKEN(key) >= TOKEN(?) LIMIT %d", name, scanRows)
	t.settings.text = "SELECT read_repair FROM system_schema.tables WHERE keyspace_name = ? AND table_name = ?"
	if create {
		ddl := "CREATE TABLE IF NOT EXISTS " + name + " (key blob PRIMARY KEY, value blob)"
		reply, _ := t.client.ask(func(v frame.Version) frame.Frame { return frame.Query(v, ddl) })
		if reply.Err() != nil {
			return nil, reply.Err()
		}
		if err := s.config.Cluster.AwaitSchemaAgreement(ctx); err != nil {
			return nil, err
		}
	}
	return t, t.prepare(&t.verbs[keyvalue.Put])
}

// ask runs a request for a client without a socket, and returns the reply and who gave it.
func (c *client) ask(request func(frame.Version) frame.Frame) (reply frame.Frame, from *proxy.Replica) {
	done := make(chan struct{})
	session := c.server.config.Cluster.Own()
	own := &client{server: c.server, session: session, framing: session.Profile().Framing, known: c.known}
	own.sink = func(f frame.Frame, replica *proxy.Replica) {
		reply = slices.Clone(f)
		from = replica
		close(done)
	}
	own.forward(context.Background(), request(own.framing.Version))
	<-done
	return reply, from
}

func (t *Table) prepare(s *tableStatement) error {
	reply, _ := t.client.ask(func(v frame.Version) frame.Frame { return frame.Prepare(v, s.text) })
	prepared, err := frame.ParsePrepared(reply)
	if err == nil {
		s.prepared.Store(&prepared)
	}
	return err
}

// run returns the rows, if there are any, and the address of the node that answered.
func (t *Table) run(s *tableStatement, level frame.Consistency, values ...[]byte) (rows [][][]byte, replica string, err error) {
	isWrite := s == &t.verbs[keyvalue.Put] || s == &t.verbs[keyvalue.Delete]
	for tries := 0; ; tries++ {
		prepared := cmp.Or(s.prepared.Load(), &frame.PreparedResult{})
		reply, from := t.client.ask(func(v frame.Version) frame.Frame {
			if isWrite {
				return frame.Execute(v, *prepared).ParamsAt(t.stamp(), level, values...).Frame()
			}
			return frame.Execute(v, *prepared).Params(level, values...).Frame()
		})
		if from != nil {
			replica = from.Address()
		}
		switch refusal := reply.Err(); {
		case refusal == nil && isWrite:
			return nil, replica, nil
		case refusal == nil:
			rows, err = frame.ParseRows(reply)
			if err != nil {
				err = errors.Join(keyvalue.ErrUnavailable, err)
			}
			return rows, replica, err
		case refusal.Code != frame.Unprepared || tries == 3:
			return nil, replica, fmt.Errorf("%w: %w", kindOf(isWrite || s == &t.swap, refusal.Code), refusal)
		}
		if err := t.prepare(s); err != nil {
			return nil, "", fmt.Errorf("%w: %w", keyvalue.ErrUnavailable, err)
		}
	}
}

// stamp returns a write's timestamp, which is later than all before. Left to the coordinator, a write
// that a frozen one held would be stamped when it thaws, and undo those acknowledged in the meantime.
func (t *Table) stamp() int64 {
	for {
		last := t.lastStamp.Load()
		if next := max(time.Now().UnixMicro(), last+1); t.lastStamp.CompareAndSwap(last, next) {
			return next
		}
	}
}

func kindOf(isWrite bool, code frame.Code) error {
	switch {
	case code == frame.Unauthorized:
		return keyvalue.ErrForbidden
	case code == frame.Invalid:
		return keyvalue.ErrInvalid
	case code == frame.Overloaded:
		return keyvalue.ErrBusy
	case !isWrite, slices.Contains([]frame.Code{frame.Unavailable, frame.IsBootstrapping, frame.Unprepared}, code):
		return keyvalue.ErrUnavailable
	default:
		return keyvalue.ErrUnknown
	}
}

// Do implements [quorum.Store].
func (t *Table) Do(op keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	if op.Require != keyvalue.Unconditional {
		return keyvalue.Response{}, fmt.Errorf("%w: on Cassandra the last write wins and values have no version, "+
			"so If-Match and If-None-Match cannot be kept", keyvalue.ErrInvalid)
	}
	values := [][]byte{op.Key}
	if op.Verb == keyvalue.Put {
		values = append(values, op.Value)
	}
	rows, replica, err := t.run(&t.verbs[op.Verb], levels[level], values...)
	switch {
	case err != nil || op.Verb != keyvalue.Get:
		return keyvalue.Response{Replica: replica}, err
	case len(rows) == 0 || rows[0][0] == nil:
		return keyvalue.Response{Replica: replica}, keyvalue.ErrNotFound
	default:
		return keyvalue.Response{Value: rows[0][0], Replica: replica}, nil
	}
}

// Swap implements [quorum.Store].
func (t *Table) Swap(key, old, value []byte) (bool, error) {
	rows, _, err := t.run(&t.swap, frame.Quorum, value, key, old)
	return len(rows) > 0 && slices.Equal(rows[0][0], []byte{1}), err
}

// Scan implements [quorum.Store].
func (t *Table) Scan(from []byte) (next []byte, err error) {
	var rows [][][]byte
	if from == nil {
		rows, _, err = t.run(&t.scanFirst, frame.All)
	} else {
		rows, _, err = t.run(&t.scan, frame.All, from)
	}
	if len(rows) < scanRows {
		return nil, err
	}
	return rows[len(rows)-1][0], err
}

// Replicas implements [quorum.Store].
func (t *Table) Replicas() int { return t.client.topology().ReplicationFactor(t.keyspace) }

// RepairsOnRead reports whether the table has read_repair = 'BLOCKING', as a [quorum.Store] must.
func (t *Table) RepairsOnRead() (bool, error) {
	rows, _, err := t.run(&t.settings, frame.One, []byte(t.keyspace), []byte(t.name))
	return len(rows) > 0 && string(rows[0][0]) == "BLOCKING", err
}
