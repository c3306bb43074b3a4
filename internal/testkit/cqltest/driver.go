package cqltest

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

// Statement is a statement to prepare.
type Statement struct {
	// Keyspace is where it is prepared, each time. It is empty if the text names its own.
	Keyspace string
	Text     string
}

// Bound is a statement with the source of its values.
type Bound struct {
	Statement
	// Value encodes a value for a marker, as that was last described.
	Value func(marker Column) []byte
}

// description is what a driver was last told of a statement.
type description struct {
	id, resultID     []byte
	markers, columns []Column
}

// Driver does what the strictest of drivers do. It binds and decodes by the metadata that it was
// last told, asks for rows without theirs, and prepares again once only. Its requests are at QUORUM.
// Each returns the reply in words, which are the same wherever an application would see the same.
type Driver struct {
	// Unprepared counts the times that it was told to prepare again.
	Unprepared int

	client    *Client
	keyspace  string
	described map[Statement]*description
	lastStamp int64
}

// NewDriver returns a driver on a connection of protocol v4 or v5.
func NewDriver(c *Client) *Driver {
	return &Driver{client: c, described: map[Statement]*description{}}
}

// Reconnect moves to a new connection, with the keyspace and the statements of the old.
func (d *Driver) Reconnect(c *Client) {
	d.client.Wire.Close()
	d.client = c
	if d.keyspace != "" {
		d.use(d.keyspace)
	}
}

func (d *Driver) use(keyspace string) { d.client.Must(d.client.Query("USE " + keyspace)) }

// Query runs a statement unprepared.
func (d *Driver) Query(text string) string {
	request := frame.New(d.client.Version, frame.OpQuery).LongText(text).ParamsAt(d.stamp(), frame.Quorum)
	reply := d.client.Ask(request.Frame())
	kind, content := reply.Result()
	if kind == frame.SetKeyspace {
		d.keyspace = string(content.ShortBytes())
	}
	return d.inWords(reply, &description{})
}

// Prepare prepares a statement, even one that it knows.
func (d *Driver) Prepare(s Statement) string {
	reply := d.prepare(s)
	return d.inWords(reply, d.described[s])
}

func (d *Driver) prepare(s Statement) frame.Frame {
	const withKeyspace = 0x01
	request := frame.Prepare(d.client.Version, s.Text)
	switch {
	case s.Keyspace == "" || s.Keyspace == d.keyspace:
	case d.client.Version >= frame.V5:
		request = frame.New(frame.V5, frame.OpPrepare).LongText(s.Text).Int(withKeyspace).Text(s.Keyspace).Frame()
	default:
		d.use(s.Keyspace)
		if d.keyspace != "" {
			defer d.use(d.keyspace)
		}
	}
	reply := d.client.Ask(request)
	if reply.Err() != nil {
		return reply
	}
	fresh := d.readPrepared(reply)
	old := d.described[s]
	if old != nil && !bytes.Equal(old.id, fresh.id) {
		d.client.tb.Fatalf("%q has changed its id, at which drivers give up", s.Text)
	}
	d.described[s] = fresh
	return reply
}

// Execute runs a statement, which it first prepares if it never has.
func (d *Driver) Execute(b Bound) string {
	const withValues, skipMetadata, withTimestamp = 0x01, 0x02, 0x20
	reply := d.askPrepared([]Bound{b}, func() frame.Builder {
		known := d.described[b.Statement]
		request := frame.New(d.client.Version, frame.OpExecute).ShortBytes(known.id)
		if d.client.Version >= frame.V5 {
			request = request.ShortBytes(known.resultID)
		}
		request = request.Short(int(frame.Quorum)).ParamFlags(withValues | skipMetadata | withTimestamp)
		return d.appendStamp(d.appendValues(request, b))
	})
	return d.inWords(reply, d.described[b.Statement])
}

// Batch runs prepared statements, and then unprepared ones, in one logged batch.
func (d *Driver) Batch(prepared []Bound, texts ...string) string {
	const logged, byText, byID, withTimestamp = 0, 0, 1, 0x20
	reply := d.askPrepared(prepared, func() frame.Builder {
		request := frame.New(d.client.Version, frame.OpBatch).Byte(logged).Short(len(prepared) + len(texts))
		for _, b := range prepared {
			request = request.Byte(byID).ShortBytes(d.described[b.Statement].id)
			request = d.appendValues(request, b)
		}
		for _, text := range texts {
			request = request.Byte(byText).LongText(text).Short(0)
		}
		return d.appendStamp(request.Short(int(frame.Quorum)).ParamFlags(withTimestamp))
	})
	return d.inWords(reply, &description{})
}

// askPrepared returns the reply to a request, or the error of a PREPARE that it needed.
func (d *Driver) askPrepared(statements []Bound, build func() frame.Builder) frame.Frame {
	for _, b := range statements {
		if d.described[b.Statement] != nil {
			continue
		}
		if reply := d.prepare(b.Statement); reply.Err() != nil {
			return reply
		}
	}
	preparedAgain := map[Statement]bool{}
	for {
		reply := d.client.Ask(build().Frame())
		refusal := reply.Err()
		if refusal == nil || refusal.Code != frame.Unprepared {
			return reply
		}
		d.Unprepared++
		s := d.withID(statements, refusal.UnpreparedID())
		if preparedAgain[s] {
			d.client.tb.Fatalf("%q got Unprepared twice", s.Text)
		}
		preparedAgain[s] = true
		if reply := d.prepare(s); reply.Err() != nil {
			return reply
		}
	}
}

func (d *Driver) withID(statements []Bound, id []byte) Statement {
	i := slices.IndexFunc(statements, func(b Bound) bool { return bytes.Equal(d.described[b.Statement].id, id) })
	if i < 0 {
		d.client.tb.Fatalf("Unprepared names %x, which is not in the request", id)
	}
	return statements[i].Statement
}

func (d *Driver) appendValues(request frame.Builder, b Bound) frame.Builder {
	markers := d.described[b.Statement].markers
	request = request.Short(len(markers))
	for _, marker := range markers {
		request = request.Value(b.Value(marker))
	}
	return request
}

func (d *Driver) appendStamp(request frame.Builder) frame.Builder {
	return binary.BigEndian.AppendUint64(request, uint64(d.stamp()))
}

// stamp returns a rising timestamp. Two coordinators would not keep writes in order within one millisecond.
func (d *Driver) stamp() int64 {
	d.lastStamp = max(time.Now().UnixMicro(), d.lastStamp+1)
	return d.lastStamp
}
