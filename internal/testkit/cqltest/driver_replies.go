package cqltest

import (
	"fmt"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

// The flags of the metadata of rows.
const (
	noMetadata      = 0x04
	metadataChanged = 0x08
)

func (d *Driver) readPrepared(reply frame.Frame) *description {
	kind, content := reply.Result()
	known := &description{id: content.ShortBytes()}
	if d.client.Version >= frame.V5 {
		known.resultID = content.ShortBytes()
	}
	flags := content.Int()
	count := content.Int()
	for range content.Int() {
		content.Short() // a marker of the partition key
	}
	known.markers = readColumns(&content, flags, count)
	flags = content.Int()
	count = content.Int()
	if flags&noMetadata == 0 {
		known.columns = readColumns(&content, flags, count)
	}
	if kind != frame.Prepared || !content.OK() {
		d.client.tb.Fatalf("PREPARE got %q", reply)
	}
	return known
}

// inWords describes a reply. It leaves out what an application does not see: ids, and whether rows came
// with their metadata.
func (d *Driver) inWords(reply frame.Frame, known *description) string {
	if err := reply.Err(); err != nil {
		return fmt.Sprintf("%s %s", ErrorInWords(err.Code), err.Message)
	}
	kind, content := reply.Result()
	switch kind {
	case frame.Void:
		return "done"
	case frame.Rows:
		return rowsInWords(&content, known)
	case frame.Prepared:
		return fmt.Sprintf("markers %v, columns %v", known.markers, known.columns)
	case frame.SetKeyspace, frame.SchemaChange:
		var words []string
		for len(content.Rest()) > 0 {
			words = append(words, string(content.ShortBytes()))
		}
		return strings.Join(words, " ")
	default:
		return fmt.Sprintf("no result: %q", reply)
	}
}

// ErrorInWords returns how a [Driver]'s words for an error begin.
func ErrorInWords(code frame.Code) string { return fmt.Sprintf("error 0x%04x:", int(code)) }

func rowsInWords(content *frame.Decoder, known *description) string {
	flags := content.Int()
	count := content.Int()
	if flags&metadataChanged != 0 {
		known.resultID = content.ShortBytes()
	}
	columns := known.columns
	if flags&noMetadata == 0 {
		columns = readColumns(content, flags, count)
	}
	if flags&metadataChanged != 0 {
		known.columns = columns
	}
	if len(columns) != count {
		return fmt.Sprintf("rows of %d columns, to be decoded as %v", count, columns)
	}
	var words strings.Builder
	fmt.Fprint(&words, "rows of ", columns)
	for range content.Int() {
		words.WriteString("\n  ")
		for _, column := range columns {
			fmt.Fprintf(&words, " %s=%s", column.Name, cellInWords(content.Value()))
		}
	}
	if !content.OK() || len(content.Rest()) > 0 {
		words.WriteString("\nwhich are malformed")
	}
	return words.String()
}

func cellInWords(cell []byte) string {
	if cell == nil {
		return "null"
	}
	return fmt.Sprintf("0x%x", cell)
}
