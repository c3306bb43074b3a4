package sheet

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Quantity is a kind of number that cannot be negative.
type Quantity struct {
	// Unit may stand before or after each.
	Unit string
	Most float64
	// IsWhole says that a fraction, though allowed, is unlikely.
	IsWhole bool
}

// Numbers reads the numbers of a table, which all have the same decimal mark.
type Numbers struct {
	sheet *Sheet
	Quantity
	// mark is the decimal one, if some cell has shown it. That cell is the witness.
	mark    rune
	witness string
	// hasPlain says that some cell is a whole number without any mark.
	hasPlain bool
}

// Numbers looks at some columns of every row, to learn their decimal mark.
func (s *Sheet) Numbers(q Quantity, from, to int) *Numbers {
	n := &Numbers{sheet: s, Quantity: q}
	for _, row := range s.Rows {
		for _, cell := range row.Cells[from:to] {
			value, withPoint := n.read(cell, '.')
			_, withComma := n.read(cell, ',')
			n.hasPlain = n.hasPlain || withPoint && value > 0 && !strings.ContainsAny(cell, ".,")
			if withPoint != withComma && n.mark == 0 {
				n.mark = ','
				n.witness = fmt.Sprintf("%q on line %d", cell, row.Line)
				if withPoint {
					n.mark = '.'
				}
			}
		}
	}
	return n
}

// grammar has a decimal point. Groups are of three digits, or of two in the Indian way.
var grammar = regexp.MustCompile(`^\+?(\d*|[1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3}|[1-9]\d{0,2}([ '’_]\d{3})+)(\.\d*)?(e[-+]?\d+)?$`)

var (
	swapMarks     = strings.NewReplacer(".", ",", ",", ".")
	withoutGroups = strings.NewReplacer(",", "", " ", "", "'", "", "’", "", "_", "")
)

func (n *Numbers) read(cell string, mark rune) (float64, bool) {
	text := strings.TrimSpace(strings.TrimPrefix(strings.TrimSuffix(strings.ToLower(cell), n.Unit), n.Unit))
	if mark == ',' {
		text = swapMarks.Replace(text)
	}
	value, err := strconv.ParseFloat(withoutGroups.Replace(text), 64)
	return value, err == nil && value <= n.Most && grammar.MatchString(text)
}

// Parse returns the value of a cell. What it is for goes into an error.
func (n *Numbers) Parse(row Row, column int, what string) (float64, error) {
	cell := row.Cells[column]
	fail := func(format string, args ...any) (float64, error) {
		return 0, n.sheet.Errorf(row, "%s is %q, %s", what, cell, fmt.Sprintf(format, args...))
	}
	point, withPoint := n.read(cell, '.')
	comma, withComma := n.read(cell, ',')
	switch mark := cmp.Or(n.mark, n.likelyMark(cell)); {
	case !withPoint && !withComma && strings.IndexAny(cell, "-−") == 0 && len(cell) > 1:
		return fail("and cannot be negative")
	case !withPoint && !withComma:
		return fail("and must be a number from 0 to %.0f", n.Most)
	case withPoint && (mark == '.' || withComma && point == comma):
		return point, nil
	case withComma && mark == ',':
		return comma, nil
	case n.mark != 0:
		return fail("but %s has %q as the decimal mark; write all numbers alike", n.witness, n.mark)
	default:
		return fail("which may mean %v or %v; write it without a thousands separator, or add a 0 to its decimals", point, comma)
	}
}

// likelyMark decides on a number such as 1,234 when no other has shown the mark, or returns 0.
func (n *Numbers) likelyMark(cell string) rune {
	usual := '.'
	if n.sheet.separator == ';' {
		usual = ','
	}
	if isDecimal := strings.ContainsRune(cell, usual); isDecimal && !n.IsWhole || !isDecimal && (n.IsWhole || n.hasPlain) {
		return usual
	}
	return 0
}
