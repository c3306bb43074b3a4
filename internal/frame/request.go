package frame

import (
	"errors"
	"iter"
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

// IsSerial reports whether a read at this level runs Paxos.
func (c Consistency) IsSerial() bool { return c == Serial || c == LocalSerial }

// The flags of query parameters.
const (
	withValues = 1 << iota
	_          // skip metadata
	withPageSize
	withPagingState
	withSerialConsistency
	withTimestamp
	withNames
)

var (
	errTruncated   = errors.New("its body ends before its fields do")
	errConsistency = errors.New("its consistency level is unknown")
	errBatchKind   = errors.New("a statement of the batch is neither text nor a prepared id")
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

	batchSize int
	batch     []byte
}

// ParseRequest reads a QUERY, PREPARE, EXECUTE or BATCH. It walks every field, so that a request
// it accepts cannot upset a node's connection that other clients share.
func ParseRequest(f Frame) (Request, error) {
	var r Request
	d := f.Message()
	switch f.Op() {
	case OpExecute:
		r.ID = d.ShortBytes()
	case OpBatch:
		if err := r.readBatch(&d); err != nil {
			return r, err
		}
	default:
		r.Text = d.LongBytes()
	}
	if f.Op() != OpPrepare {
		r.readParams(&d)
	}
	switch {
	case !d.OK():
		return r, errTruncated
	case r.Consistency > LocalOne:
		return r, errConsistency
	}
	return r, nil
}

func (r *Request) readParams(d *Decoder) {
	r.Consistency = Consistency(d.Short())
	flags := int(d.Byte())
	if flags&withValues != 0 {
		r.Values = readValues(d, flags&withNames != 0)
	}
	if flags&withPageSize != 0 {
		d.Int()
	}
	if flags&withPagingState != 0 {
		d.Value()
	}
	if flags&withSerialConsistency != 0 {
		d.Short()
	}
	if flags&withTimestamp != 0 {
		d.take(8)
	}
}

func (r *Request) readBatch(d *Decoder) error {
	d.Byte() // logged, unlogged or counter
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
		s.Text = d.LongBytes()
	case 1:
		s.ID = d.ShortBytes()
	default:
		return s, false
	}
	s.Values = readValues(d, false)
	return s, true
}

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
			d.ShortBytes()
		}
		d.Value()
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
