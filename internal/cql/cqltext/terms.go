package cqltext

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const noMarker = -1

// Term is the one value that a statement gives a column: a marker, or else a constant.
type Term struct {
	// Marker is the marker's position among all of the statement's, or -1.
	Marker   int
	constant Token
}

// Terms returns the columns that a SELECT, INSERT, UPDATE or DELETE fixes to a marker or a constant.
// Of a batch it reads the first statement. It leaves out any column that it is not certain of.
func Terms(statement string) map[string]Term {
	tokens := Tokens(statement)
	markers := markerOffsets(tokens)
	tokens = firstStatement(tokens)
	if len(tokens) == 0 {
		return nil
	}
	var equalities []equality
	if tokens[0].Is("insert") {
		equalities = insertedValues(tokens)
	} else {
		equalities = whereEqualities(tokens)
	}
	terms := map[string]Term{}
	for _, e := range equalities {
		if term, ok := readTerm(e.value, markers); ok {
			terms[e.column.Name()] = term
		}
	}
	return terms
}

// equality is a column, and the tokens of the value that a statement gives it or looks for in it.
type equality struct {
	column Token
	value  []Token
}

// firstStatement returns a statement, or the first of a batch, up to where it can no longer fix a column.
func firstStatement(tokens []Token) []Token {
	if len(tokens) > 0 && tokens[0].Is("begin") {
		tokens = tokens[indexOrEnd(tokens, isModifyVerb):]
	}
	if len(tokens) == 0 {
		return nil
	}
	// All of these words are reserved, so none can be a name.
	length := 1 + indexOrEnd(tokens[1:], func(t Token) bool {
		return isModifyVerb(t) || t.isAny("apply", "if", "order", "limit", "allow", ";")
	})
	return tokens[:length]
}

// insertedValues pairs the columns of an INSERT with its values.
func insertedValues(tokens []Token) []equality {
	columns, rest := bracketed(tokens)
	values, _ := bracketed(rest)
	if len(columns) != len(values) {
		return nil
	}
	equalities := make([]equality, 0, len(columns))
	for i, column := range columns {
		if len(column) == 1 {
			equalities = append(equalities, equality{column: column[0], value: values[i]})
		}
	}
	return equalities
}

// whereEqualities returns the relations of a WHERE clause that have the form "column = value".
func whereEqualities(tokens []Token) (equalities []equality) {
	rest := tokens[indexOfAny(tokens, "where"):]
	for len(rest) > 0 {
		rest = rest[1:] // past WHERE or AND
		relation := rest[:indexOfAny(rest, "and")]
		rest = rest[len(relation):]
		if len(relation) <= 2 || !relation[1].Is("=") {
			continue
		}
		value := relation[2:]
		length := 1 + indexOfAny(value[1:], "group", "per")
		equalities = append(equalities, equality{column: relation[0], value: value[:length]})
	}
	return equalities
}

// markerOffsets finds each "?" and ":name". Within braces, a colon after a key is no marker.
func markerOffsets(tokens []Token) (offsets []int) {
	braces := 0
	for i, t := range tokens {
		switch {
		case t.Is("{"):
			braces++
		case t.Is("}"):
			braces--
		case t.Is("?"):
			offsets = append(offsets, t.Start)
		case t.Is(":"):
			followsKey := braces > 0 && !tokens[i-1].isAny("{", "(", "[", ",", ":")
			if !followsKey {
				offsets = append(offsets, t.Start)
			}
		}
	}
	return offsets
}

// readTerm reads a value, and reports false if it is more than a marker or a constant.
func readTerm(value []Token, markers []int) (Term, bool) {
	isMarker := len(value) == 1 && value[0].Is("?")
	isNamedMarker := len(value) == 2 && value[0].Is(":")
	switch {
	case isMarker || isNamedMarker:
		i, found := slices.BinarySearch(markers, value[0].Start)
		return Term{Marker: i}, found
	case len(value) == 1:
		return Term{Marker: noMarker, constant: value[0]}, true
	case len(value) == 2 && value[0].Is("-") && value[1].Kind == Constant:
		negative := Token{Kind: Constant, Source: "-" + value[1].Source}
		return Term{Marker: noMarker, constant: negative}, true
	default:
		return Term{}, false
	}
}

var integerSizes = map[string]int{"tinyint": 1, "smallint": 2, "int": 4, "bigint": 8, "timestamp": 8}

// Encode returns a constant as Cassandra stores it in a column of the given type.
// It returns nil for the types and spellings that it does not know.
func (t Term) Encode(columnType string) []byte {
	c := t.constant
	switch {
	case c.Kind == Text && (columnType == "text" || columnType == "ascii"):
		return []byte(c.Text())
	case c.Kind == Text && columnType == "inet":
		address, _ := netip.ParseAddr(c.Text())
		return address.Unmap().AsSlice()
	case columnType == "boolean" && c.Is("true"):
		return []byte{1}
	case columnType == "boolean" && c.Is("false"):
		return []byte{0}
	case c.Kind == Constant:
		return encodeConstant(strings.ToLower(c.Source), columnType)
	default:
		return nil
	}
}

func encodeConstant(source, columnType string) []byte {
	if size := integerSizes[columnType]; size > 0 {
		if n, err := strconv.ParseInt(source, 10, 8*size); err == nil {
			return binary.BigEndian.AppendUint64(nil, uint64(n))[8-size:]
		}
	}
	digits, hasHexPrefix := strings.CutPrefix(source, "0x")
	isBlob := hasHexPrefix && columnType == "blob"
	isUUID := startsWithUUID(source) && strings.HasSuffix(columnType, "uuid")
	if !isBlob && !isUUID {
		return nil
	}
	value, err := hex.DecodeString(strings.ReplaceAll(digits, "-", ""))
	if err != nil {
		return nil
	}
	return value
}
