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
	// Unit may stand before or after the number.
	Unit string
	Most float64
	// IsWhole says that a fraction, though allowed, is unlikely.
	IsWhole bool
}

// Numbers reads the numbers of a table, which all have the same decimal mark.
type Numbers struct {
	sheet *Sheet
	Quantity
	// mark is the decimal mark, or 0 if no cell has shown it. witness names the cell that did.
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
			n.learn(cell, row.Line)
		}
	}
	return n
}

// learn takes the decimal mark from the first cell that can be read with only one of the two.
func (n *Numbers) learn(cell string, line int) {
	value, withPoint := n.read(cell, '.')
	_, withComma := n.read(cell, ',')
	if withPoint && value > 0 && !strings.ContainsAny(cell, ".,") {
		n.hasPlain = true
	}
	if withPoint == withComma || n.mark != 0 {
		return
	}
	n.witness = fmt.Sprintf("%q on line %d", cell, line)
	n.mark = ','
	if withPoint {
		n.mark = '.'
	}
}

// The ways to write the digits before a decimal point.
const (
	ungrouped    = `\d*`
	commaGroups  = `[1-9]\d{0,2}(,\d{3})+`
	indianGroups = `[1-9]\d?(,\d\d)+,\d{3}`
	spacedGroups = `[1-9]\d{0,2}([ '’_]\d{3})+`
	wholePart    = ungrouped + "|" + commaGroups + "|" + indianGroups + "|" + spacedGroups
)

// grammar matches a number whose decimal mark is a point.
var grammar = regexp.MustCompile(`^\+?(` + wholePart + `)(\.\d*)?(e[-+]?\d+)?$`)

var (
	swapMarks     = strings.NewReplacer(".", ",", ",", ".")
	withoutGroups = strings.NewReplacer(",", "", " ", "", "'", "", "’", "", "_", "")
)

// read returns the value of a cell under one decimal mark, and whether it is a valid number then.
func (n *Numbers) read(cell string, mark rune) (float64, bool) {
	text := strings.TrimSpace(strings.TrimPrefix(strings.TrimSuffix(strings.ToLower(cell), n.Unit), n.Unit))
	if mark == ',' {
		text = swapMarks.Replace(text)
	}
	value, err := strconv.ParseFloat(withoutGroups.Replace(text), 64)
	return value, err == nil && value <= n.Most && grammar.MatchString(text)
}

// Parse returns the value of a cell. An error calls the cell what, as in "the count".
func (n *Numbers) Parse(row Row, column int, what string) (float64, error) {
	cell := row.Cells[column]
	fail := func(format string, args ...any) (float64, error) {
		return 0, n.sheet.Errorf(row, "%s is %q, %s", what, cell, fmt.Sprintf(format, args...))
	}
	point, withPoint := n.read(cell, '.')
	comma, withComma := n.read(cell, ',')
	mark := cmp.Or(n.mark, n.likelyMark(cell))
	isNumber := withPoint || withComma
	readsAlike := withPoint && withComma && point == comma
	switch {
	case !isNumber && strings.IndexAny(cell, "-−") == 0 && len(cell) > 1:
		return fail("and cannot be negative")
	case !isNumber:
		return fail("and must be a number from 0 to %.0f", n.Most)
	case readsAlike, withPoint && mark == '.':
		return point, nil
	case withComma && mark == ',':
		return comma, nil
	case n.mark != 0:
		return fail("but %s has %q as the decimal mark; write all numbers alike", n.witness, n.mark)
	default:
		const advice = "write it without a thousands separator, or add a 0 to its decimals"
		return fail("which may mean %v or %v; %s", point, comma, advice)
	}
}

// likelyMark decides on a number such as 1,234 when no other has shown the mark, or returns 0.
func (n *Numbers) likelyMark(cell string) rune {
	usual := '.'
	if n.sheet.separator == ';' {
		usual = ','
	}
	hasDecimals := strings.ContainsRune(cell, usual)
	likelyFraction := hasDecimals && !n.IsWhole
	likelyThousands := !hasDecimals && (n.IsWhole || n.hasPlain)
	if likelyFraction || likelyThousands {
		return usual
	}
	return 0
}
