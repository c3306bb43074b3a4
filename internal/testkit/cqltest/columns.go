package cqltest

import (
	"fmt"
	"strings"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

// The ids of the types that tests tell apart.
const (
	TypeCustom  = 0x00
	TypeBigint  = 0x02
	TypeCounter = 0x05
	TypeInt     = 0x09
	TypeText    = 0x0D
	TypeList    = 0x20
	TypeMap     = 0x21
	TypeSet     = 0x22
	TypeUser    = 0x30
	TypeTuple   = 0x31
)

// Column describes a marker, a result column, or a part of either's type.
type Column struct {
	// Name is empty for the parts of collections and tuples.
	Name  string
	Type  int
	Parts []Column
}

var typeNames = map[int]string{
	TypeBigint: "bigint", TypeCounter: "counter", TypeInt: "int", TypeText: "text",
	TypeList: "list", TypeMap: "map", TypeSet: "set", TypeUser: "type", TypeTuple: "tuple",
}

func (c Column) String() string {
	name, known := typeNames[c.Type]
	if !known {
		name = fmt.Sprintf("0x%02x", c.Type)
	}
	if len(c.Parts) > 0 {
		name += fmt.Sprint(c.Parts)
	}
	return strings.TrimPrefix(c.Name+":"+name, ":")
}

// readColumns shares nothing with the sidecar's own reader of metadata, so that it can catch that one out.
func readColumns(d *frame.Decoder, flags, count int) []Column {
	skipTable := func() {
		d.ShortBytes()
		d.ShortBytes()
	}
	if flags&frame.GlobalTableSpec != 0 {
		skipTable()
	}
	var columns []Column
	for len(columns) < count && d.OK() {
		if flags&frame.GlobalTableSpec == 0 {
			skipTable()
		}
		columns = append(columns, readColumn(d, true))
	}
	return columns
}

func readColumn(d *frame.Decoder, isNamed bool) Column {
	var c Column
	if isNamed {
		c.Name = string(d.ShortBytes())
	}
	c.Type = d.Short()
	parts := 0
	switch c.Type {
	case TypeCustom:
		d.ShortBytes()
	case TypeList, TypeSet:
		parts = 1
	case TypeMap:
		parts = 2
	case TypeUser:
		d.ShortBytes() // the type's keyspace
		d.ShortBytes() // and name
		parts = d.Short()
	case TypeTuple:
		parts = d.Short()
	}
	for len(c.Parts) < parts && d.OK() {
		c.Parts = append(c.Parts, readColumn(d, c.Type == TypeUser))
	}
	return c
}
