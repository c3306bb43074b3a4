package cqltext

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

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
	if len(tokens) > 0 && tokens[0].Is("begin") {
		tokens = tokens[indexOrEnd(tokens, isModifyVerb):]
	}
	if len(tokens) == 0 {
		return nil
	}
	// All of these words are reserved, so none can be a name.
	tokens = tokens[:1+indexOrEnd(tokens[1:], func(t Token) bool {
		return isModifyVerb(t) || t.isAny("apply", "if", "order", "limit", "allow", ";")
	})]

	terms := map[string]Term{}
	note := func(name Token, value []Token) {
		if term, ok := readTerm(value, markers); ok {
			terms[name.Name()] = term
		}
	}
	if tokens[0].Is("insert") {
		names, rest := bracketed(tokens)
		values, _ := bracketed(rest)
		for i, name := range names {
			if len(name) == 1 && len(names) == len(values) {
				note(name[0], values[i])
			}
		}
		return terms
	}
	for tokens = tokens[indexOrEnd(tokens, func(t Token) bool { return t.Is("where") }):]; len(tokens) > 0; {
		relation := tokens[1 : 1+indexOrEnd(tokens[1:], func(t Token) bool { return t.Is("and") })]
		tokens = tokens[1+len(relation):]
		if len(relation) > 2 && relation[1].Is("=") {
			value := relation[2:]
			note(relation[0], value[:1+indexOrEnd(value[1:], func(t Token) bool { return t.isAny("group", "per") })])
		}
	}
	return terms
}

func isModifyVerb(t Token) bool { return t.isAny("insert", "update", "delete") }

func indexOrEnd(tokens []Token, matches func(Token) bool) int {
	if i := slices.IndexFunc(tokens, matches); i >= 0 {
		return i
	}
	return len(tokens)
}

// bracketed returns the items of the first list in round brackets, and the tokens after it.
func bracketed(tokens []Token) (items [][]Token, rest []Token) {
	start := indexOrEnd(tokens, func(t Token) bool { return t.Is("(") })
	depth := 0
	for i := start; i < len(tokens); i++ {
		if tokens[i].Is("(") {
			depth++
		} else if tokens[i].Is(")") {
			depth--
			if depth == 0 {
				return splitList(tokens[start+1 : i]), tokens[i+1:]
			}
		}
	}
	return nil, nil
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
		case t.Is("?"), t.Is(":") && (braces <= 0 || tokens[i-1].isAny("{", "(", "[", ",", ":")):
			offsets = append(offsets, t.Start)
		}
	}
	return offsets
}

func readTerm(value []Token, markers []int) (Term, bool) {
	switch {
	case len(value) == 1 && value[0].Is("?"), len(value) == 2 && value[0].Is(":"):
		i, found := slices.BinarySearch(markers, value[0].Start)
		return Term{Marker: i}, found
	case len(value) == 1:
		return Term{-1, value[0]}, true
	case len(value) == 2 && value[0].Is("-") && value[1].Kind == Constant:
		return Term{-1, Token{Kind: Constant, Source: "-" + value[1].Source}}, true
	default:
		return Term{}, false
	}
}

var integerSizes = map[string]int{"tinyint": 1, "smallint": 2, "int": 4, "bigint": 8, "timestamp": 8}

// Encode returns a constant as Cassandra stores it in a column of the given type.
// It returns nil for the types and spellings that it does not know.
func (t Term) Encode(columnType string) []byte {
	switch c := t.constant; {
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
	digits, isBlob := strings.CutPrefix(source, "0x")
	if isBlob && columnType == "blob" || startsWithUUID(source) && strings.HasSuffix(columnType, "uuid") {
		if value, err := hex.DecodeString(strings.ReplaceAll(digits, "-", "")); err == nil {
			return value
		}
	}
	return nil
}
