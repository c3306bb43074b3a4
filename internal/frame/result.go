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
	// Keyspace holds the table that the markers refer to. It is empty without markers.
	Keyspace []byte
	// KeyMarkers are the markers that make up the partition key, in its order, if markers do.
	KeyMarkers []int
	// Metadata describes markers and result columns, still encoded.
	Metadata []byte
}

// ParsePrepared reads the answer to a PREPARE. If that is an ERROR, it returns it as an [*Error].
func ParsePrepared(f Frame) (PreparedResult, error) {
	if err := f.Err(); err != nil {
		return PreparedResult{}, err
	}
	kind, d := f.Result()
	p := PreparedResult{ID: d.ShortBytes()}
	p.Metadata = d.rest
	d.Int() // flags: with or without a global table spec, a keyspace comes first
	markers := d.Int()
	for n := d.Int(); n > 0 && d.OK(); n-- {
		p.KeyMarkers = append(p.KeyMarkers, d.Short())
	}
	if markers > 0 {
		p.Keyspace = d.ShortBytes()
	}
	if kind != Prepared || !d.OK() {
		return PreparedResult{}, errResult
	}
	return p, nil
}

// ParseRows reads the cells of an unpaged result whose columns have simple types. It serves the
// sidecar's own small queries; an application's rows are never decoded.
func ParseRows(f Frame) ([][][]byte, error) {
	if err := f.Err(); err != nil {
		return nil, err
	}
	kind, d := f.Result()
	flags, columns := d.Int(), d.Int()
	if kind != Rows || columns <= 0 || flags&(hasMorePages|noMetadata) != 0 {
		return nil, errResult
	}
	for i := 0; i < columns && d.OK(); i++ {
		if i == 0 || flags&GlobalTableSpec == 0 {
			d.ShortBytes() // keyspace
			d.ShortBytes() // table
		}
		d.ShortBytes() // name
		d.Short()      // type
	}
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
