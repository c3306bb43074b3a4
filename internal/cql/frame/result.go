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

var errMalformedResult = errors.New("the node's result is malformed")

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
	// Keyspace is that of the table that the markers refer to. It is empty without markers.
	Keyspace []byte
	// KeyMarkers are the positions of the markers that make up the partition key, in the key's order.
	// It is empty if markers do not give the whole key, and in version 3.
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
		return PreparedResult{}, errMalformedResult
	}
	return p, nil
}

// columnSpecs reads the descriptions of columns, and returns the keyspace of the first and the names of all.
func (d *Decoder) columnSpecs(flags, columns int) (keyspace []byte, names []string) {
	sharesTable := flags&GlobalTableSpec != 0
	if sharesTable {
		keyspace = d.tableSpec()
	}
	for ; columns > 0 && d.OK(); columns-- {
		if !sharesTable {
			own := d.tableSpec()
			if keyspace == nil {
				keyspace = own
			}
		}
		names = append(names, string(d.ShortBytes()))
		d.skipType(0)
	}
	return keyspace, names
}

// tableSpec reads the names of a keyspace and a table, and returns the first.
func (d *Decoder) tableSpec() (keyspace []byte) {
	keyspace = d.ShortBytes()
	d.ShortBytes()
	return keyspace
}

// The ids of the column types whose description goes on after the id.
const (
	customType = 0x00
	listType   = 0x20
	mapType    = 0x21
	setType    = 0x22
	userType   = 0x30
	tupleType  = 0x31
)

// maxTypeDepth keeps a malformed type from exhausting the stack.
const maxTypeDepth = 100

// skipType reads past the description of a type that is nested in depth others.
func (d *Decoder) skipType(depth int) {
	if depth > maxTypeDepth {
		d.fail()
	}
	id := d.Short()
	parts := 0
	switch id {
	case customType:
		d.ShortBytes() // class
	case listType, setType:
		parts = 1
	case mapType:
		parts = 2
	case userType:
		d.ShortBytes() // keyspace
		d.ShortBytes() // name
		parts = d.Short()
	case tupleType:
		parts = d.Short()
	}
	for ; parts > 0 && d.OK(); parts-- {
		if id == userType {
			d.ShortBytes() // the field's name
		}
		d.skipType(depth + 1)
	}
}
