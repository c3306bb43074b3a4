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
	// Metadata describes markers and result columns, still encoded.
	Metadata []byte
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
	p.Metadata = d.rest
	flags, markers := d.Int(), d.Int()
	if f.Version() >= V4 {
		for n := d.Int(); n > 0 && d.OK(); n-- {
			p.KeyMarkers = append(p.KeyMarkers, d.Short())
		}
	}
	p.Keyspace = d.columnSpecs(flags, markers)
	d.Int() // the flags of the result columns
	p.Columns = d.Int()
	if kind != Prepared || !d.OK() {
		return PreparedResult{}, errResult
	}
	return p, nil
}

// columnSpecs reads past the descriptions of columns, and returns the keyspace of the first.
func (d *Decoder) columnSpecs(flags, columns int) (keyspace []byte) {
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
		d.ShortBytes()
		d.columnType(0)
	}
	return keyspace
}

func (d *Decoder) columnType(depth int) {
	const custom, list, dictionary, set, userType, tuple = 0x00, 0x20, 0x21, 0x22, 0x30, 0x31
	if depth > 100 {
		d.fail()
	}
	id, parts := d.Short(), 0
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

// UndescribedColumns returns the number of columns in rows that come without their description,
// which the client then takes from when it prepared the statement.
func (f Frame) UndescribedColumns() (int, bool) {
	kind, d := f.Result()
	flags := d.Int()
	return d.Int(), kind == Rows && flags&noMetadata != 0
}

// ParseRows reads the cells of an unpaged result. It serves the sidecar's own small queries;
// an application's rows are never decoded.
func ParseRows(f Frame) ([][][]byte, error) {
	if err := f.Err(); err != nil {
		return nil, err
	}
	kind, d := f.Result()
	flags, columns := d.Int(), d.Int()
	if kind != Rows || columns <= 0 || flags&(hasMorePages|noMetadata) != 0 {
		return nil, errResult
	}
	d.columnSpecs(flags, columns)
	var rows [][][]byte
	for n := d.Int(); n > 0 && d.OK(); n-- {
		var row [][]byte
		for i := 0; i < columns && d.OK(); i++ {
			row = append(row, d.Value())
		}
		rows = append(rows, row)
	}
	if !d.OK() {
		return nil, errResult
	}
	return rows, nil
}
