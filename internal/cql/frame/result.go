package frame

import "errors"

// Kind is the kind of a RESULT.
type Kind int

// The kinds of result.
const (
	NoResult Kind = iota
	Void
	Rows
	SetKeyspace
	Prepared
	SchemaChange
)

// The flags of a result's metadata.
const (
	GlobalTableSpec = 1 << iota
	hasMorePages
	noMetadata
	metadataChanged
)

var errResult = errors.New("the node's result is malformed")

// Result returns the kind of a RESULT and a decoder at its content. Any other frame is NoResult.
func (f Frame) Result() (Kind, Decoder) {
	if f.Op() != OpResult {
		return NoResult, Decoder{}
	}
	d := f.Message()
	return Kind(d.Int()), d
}

// PreparedResult is what routing needs of the answer to a PREPARE.
type PreparedResult struct {
	ID []byte
	// ResultID names the result columns, from version 5.
	ResultID []byte
	// Keyspace holds the table that the markers refer to. It is empty without markers.
	Keyspace []byte
	// KeyMarkers are the markers that make up the partition key, in its order, if markers do.
	// Version 3 does not tell.
	KeyMarkers []int
	// MarkerSpecs describes the markers and ColumnSpecs the result columns, still encoded.
	MarkerSpecs, ColumnSpecs []byte
	// Columns is the number of result columns.
	Columns int
}

// ParsePrepared reads the answer to a PREPARE. If that is an ERROR, it returns it as an [*Error].
func ParsePrepared(f Frame) (PreparedResult, error) {
	if err := f.Err(); err != nil {
		return PreparedResult{}, err
	}
	kind, d := f.Result()
	p := PreparedResult{ID: d.ShortBytes()}
	if f.Version() >= V5 {
		p.ResultID = d.ShortBytes()
	}
	mark := d.rest
	flags := d.Int()
	markers := d.Int()
	if f.Version() >= V4 {
		for n := d.Int(); n > 0 && d.OK(); n-- {
			p.KeyMarkers = append(p.KeyMarkers, d.Short())
		}
	}
	p.Keyspace, _ = d.columnSpecs(flags, markers)
	p.MarkerSpecs = d.since(mark)
	p.ColumnSpecs = d.rest
	d.Int() // the flags of the result columns
	p.Columns = d.Int()
	if kind != Prepared || !d.OK() {
		return PreparedResult{}, errResult
	}
	return p, nil
}

// columnSpecs reads the descriptions of columns, and returns the keyspace of the first and the names of all.
func (d *Decoder) columnSpecs(flags, columns int) (keyspace []byte, names []string) {
	table := func() {
		if name := d.ShortBytes(); keyspace == nil {
			keyspace = name
		}
		d.ShortBytes()
	}
	if flags&GlobalTableSpec != 0 {
		table()
	}
	for ; columns > 0 && d.OK(); columns-- {
		if flags&GlobalTableSpec == 0 {
			table()
		}
		names = append(names, string(d.ShortBytes()))
		d.columnType(0)
	}
	return keyspace, names
}

func (d *Decoder) columnType(depth int) {
	const custom, list, dictionary, set, userType, tuple = 0x00, 0x20, 0x21, 0x22, 0x30, 0x31
	if depth > 100 {
		d.fail()
	}
	id := d.Short()
	parts := 0
	switch id {
	case custom:
		d.ShortBytes()
	case list, set:
		parts = 1
	case dictionary:
		parts = 2
	case userType:
		d.ShortBytes() // keyspace
		d.ShortBytes() // name
		parts = d.Short()
	case tuple:
		parts = d.Short()
	}
	for ; parts > 0 && d.OK(); parts-- {
		if id == userType {
			d.ShortBytes()
		}
		d.columnType(depth + 1)
	}
}
