package frame

import (
	"errors"
	"iter"
	"unicode/utf8"
)

// Consistency is a consistency level.
type Consistency uint16

// The consistency levels.
const (
	Any Consistency = iota
	One
	Two
	Three
	Quorum
	All
	LocalQuorum
	EachQuorum
	Serial
	LocalSerial
	LocalOne
)

// IsWeak reports whether one replica's answer is enough.
func (c Consistency) IsWeak() bool { return c == One || c == LocalOne }

// IsLocal reports whether the level is about one data center, which the request must then stay in.
func (c Consistency) IsLocal() bool { return c == LocalOne || c == LocalQuorum || c == LocalSerial }

// IsSerial reports whether a read at this level runs Paxos.
func (c Consistency) IsSerial() bool { return c == Serial || c == LocalSerial }

// The flags of query parameters.
const (
	withValues = 1 << iota
	skipMetadata
	withPageSize
	withPagingState
	withSerialConsistency
	withTimestamp
	withNames
	withKeyspace // from version 5, like the next
	withNow
)

var (
	errTruncated   = errors.New("its body ends before its fields do, or holds text that is not UTF-8")
	errConsistency = errors.New("its consistency level is unknown")
	errBatchKind   = errors.New("its kind of batch, or of a statement in the batch, is unknown")
	errTimestamp   = errors.New("its timestamp is out of range")
	errPayload     = errors.New("protocol version 3 has no custom payloads")
)

// Statement is one statement of a request: its text or its prepared id, and its values.
type Statement struct {
	Text   []byte
	ID     []byte
	Values Values
}

// Request is what routing needs of a QUERY, PREPARE, EXECUTE or BATCH.
type Request struct {
	Statement   // empty for a BATCH
	Consistency Consistency
	// SerialConsistency is Any if the request names none.
	SerialConsistency Consistency
	// Keyspace, from version 5, takes the place of the connection's.
	Keyspace []byte
	// HasPagingState is set if the request holds the one field that only a node can check.
	HasPagingState bool
	// HasTimestamp is set if the client, and not the coordinator, says when a write was made.
	HasTimestamp bool

	// lowFlags is the last byte of the flags, within the frame.
	lowFlags  []byte
	batchSize int
	batch     []byte
}

// ParseRequest reads a QUERY, PREPARE, EXECUTE or BATCH. It walks every field, so that a request
// it accepts cannot upset a node's connection that other clients share.
func ParseRequest(f Frame) (r Request, err error) {
	d := f.Message()
	v := f.Version()
	switch f.Op() {
	case OpExecute:
		r.ID = d.ShortBytes()
		if v >= V5 {
			d.ShortBytes() // the id of the result metadata
		}
	case OpBatch:
		err = r.readBatch(&d)
	default:
		r.Text = d.text(d.LongBytes())
	}
	switch {
	case err != nil:
	case v < V4 && f.Has(HasPayload):
		err = errPayload
	case f.Op() != OpPrepare:
		err = r.readParams(&d, v)
	case v >= V5 && d.Int()&1 != 0:
		r.Keyspace = d.text(d.ShortBytes())
	}
	if !d.OK() {
		err = errTruncated
	}
	return r, err
}

// text fails the decoder unless what it has just read is UTF-8.
func (d *Decoder) text(p []byte) []byte {
	if !utf8.Valid(p) {
		d.fail()
	}
	return p
}

func (r *Request) readParams(d *Decoder, v Version) (err error) {
	r.Consistency = Consistency(d.Short())
	var flags int
	mark := d.rest
	if v >= V5 {
		flags = d.Int()
	} else {
		flags = int(d.Byte())
	}
	if read := d.since(mark); d.OK() {
		r.lowFlags = read[len(read)-1:]
	}
	if flags&withValues != 0 {
		r.Values = readValues(d, flags&withNames != 0)
	}
	if flags&withPageSize != 0 {
		d.Int()
	}
	r.HasPagingState = flags&withPagingState != 0
	if r.HasPagingState {
		d.Value()
	}
	if flags&withSerialConsistency != 0 {
		r.SerialConsistency = Consistency(d.Short())
	}
	if max(r.Consistency, r.SerialConsistency) > LocalOne {
		err = errConsistency
	}
	r.HasTimestamp = flags&withTimestamp != 0
	if r.HasTimestamp && string(d.take(8)) == "\x80\x00\x00\x00\x00\x00\x00\x00" {
		err = errTimestamp
	}
	if flags&withKeyspace != 0 {
		r.Keyspace = d.text(d.ShortBytes())
	}
	if flags&withNow != 0 {
		d.Int()
	}
	return err
}

func (r *Request) readBatch(d *Decoder) error {
	if kind := d.Byte(); kind > 2 { // logged, unlogged or counter
		return errBatchKind
	}
	r.batchSize = d.Short()
	mark := d.rest
	for n := r.batchSize; n > 0 && d.OK(); n-- {
		if _, known := readBatched(d); !known {
			return errBatchKind
		}
	}
	r.batch = d.since(mark)
	return nil
}

func readBatched(d *Decoder) (s Statement, known bool) {
	switch d.Byte() {
	case 0:
		s.Text = d.text(d.LongBytes())
	case 1:
		s.ID = d.ShortBytes()
	default:
		return s, false
	}
	s.Values = readValues(d, false)
	return s, true
}

// SkipsColumns reports whether a QUERY or EXECUTE asks for rows without their description.
func (r *Request) SkipsColumns() bool { return r.lowFlags[0]&skipMetadata != 0 }

// AskForColumns changes the frame of a QUERY or EXECUTE so that its rows come with their description.
func (r *Request) AskForColumns() { r.lowFlags[0] &^= skipMetadata }

// Batch yields the statements of a BATCH.
func (r *Request) Batch() iter.Seq[Statement] {
	return func(yield func(Statement) bool) {
		d := Decoder{rest: r.batch}
		for range r.batchSize {
			if s, _ := readBatched(&d); !yield(s) {
				return
			}
		}
	}
}

// Values are the values bound to a statement, still encoded.
type Values struct {
	count int
	named bool
	raw   []byte
}

func readValues(d *Decoder, named bool) Values {
	v := Values{count: d.Short(), named: named}
	mark := d.rest
	for n := v.count; n > 0 && d.OK(); n-- {
		if named {
			d.text(d.ShortBytes())
		}
		if size := d.Int(); size < -2 { // null and unset are -1 and -2
			d.fail()
		} else {
			d.take(max(size, 0))
		}
	}
	v.raw = d.since(mark)
	return v
}

// At returns the value of the i-th marker. It is nil if that is null, unset or missing, and for
// named values, whose order says nothing.
func (v Values) At(i int) []byte {
	if v.named || i >= v.count {
		return nil
	}
	d := Decoder{rest: v.raw}
	for range i {
		d.Value()
	}
	return d.Value()
}

// WithText returns a copy of a well-formed QUERY or PREPARE that carries another statement.
func (f Frame) WithText(text string) Frame {
	d := f.Message()
	head := d.since(f)
	d.LongBytes()
	return Builder(nil).Raw(head).LongText(text).Raw(d.rest).Frame()
}
