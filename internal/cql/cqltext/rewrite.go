package cqltext

import (
	"slices"
	"strings"
)

// Selection is a SELECT cut into the parts that can be rewritten.
type Selection struct {
	source    string
	tokens    []Token
	selectors [][]Token
	// where holds the tokens of the WHERE clause, without the keyword. It is nil without a clause.
	where []Token
	// whereEnd is the offset at which that clause ends, or at which one would go.
	whereEnd int
}

// ParseSelect cuts up a SELECT. It fails if there is no table after FROM.
func ParseSelect(statement string) (Selection, bool) {
	s := Selection{source: statement, tokens: Tokens(statement)}
	from := slices.IndexFunc(s.tokens, func(t Token) bool { return t.Is("from") })
	if from < 2 || from+1 == len(s.tokens) {
		return s, false
	}
	s.selectors = splitList(skipModifiers(s.tokens[1:from]))

	afterTable := from + 2
	if afterTable+1 < len(s.tokens) && s.tokens[afterTable].Is(".") {
		afterTable += 2 // the first name was the keyspace's
	}
	end := afterTable
	if afterTable < len(s.tokens) && s.tokens[afterTable].Is("where") {
		for end < len(s.tokens) && !endsWhere(s.tokens[end:]) {
			end++
		}
		s.where = s.tokens[afterTable+1 : end]
	}
	s.whereEnd = s.tokens[end-1].end()
	return s, true
}

// skipModifiers drops JSON and DISTINCT. No table that is rewritten has a column of either name.
func skipModifiers(tokens []Token) []Token {
	for len(tokens) > 1 && (tokens[0].Is("json") || tokens[0].Is("distinct")) {
		tokens = tokens[1:]
	}
	return tokens
}

// endsWhere reports whether rest starts with something that follows a WHERE clause.
func endsWhere(rest []Token) bool {
	t := rest[0]
	switch {
	case t.Is("group"):
		return len(rest) > 1 && rest[1].Is("by")
	case t.Is("per"):
		return len(rest) > 1 && rest[1].Is("partition")
	default:
		return t.isAny("order", "limit", "allow", ";")
	}
}

// Selectors returns the tokens of each item of the select list.
func (s Selection) Selectors() [][]Token { return s.selectors }

// Mentions reports whether the select list names this column anywhere.
func (s Selection) Mentions(column string) bool {
	return slices.ContainsFunc(slices.Concat(s.selectors...), func(t Token) bool { return t.Name() == column })
}

// SelectsAll reports whether the select list is "*".
func (s Selection) SelectsAll() bool {
	return len(s.selectors) == 1 && len(s.selectors[0]) == 1 && s.selectors[0][0].Is("*")
}

// PlainColumns returns the column behind each cell of a row, or nil for "*". It reports false
// if a cell is anything but a column's value, as with JSON or a function.
func (s Selection) PlainColumns() (columns []string, arePlain bool) {
	if s.tokens[1].Is("json") {
		return nil, false
	}
	if s.SelectsAll() {
		return nil, true
	}
	for _, selector := range s.selectors {
		hasAlias := len(selector) == 3 && selector[1].Is("as")
		if len(selector) != 1 && !hasAlias {
			return nil, false
		}
		columns = append(columns, selector[0].Name())
	}
	return columns, true
}

// Restricts reports whether a relation of the WHERE clause starts with this column or function.
func (s Selection) Restricts(name string) bool {
	atStart := true
	for _, t := range s.where {
		if atStart && t.Name() == name {
			return true
		}
		atStart = t.Is("and") || (atStart && t.Is("("))
	}
	return false
}

// Substitute returns the statement with terms in place of some columns of its select list.
// The table's columns, in order, are needed to spell out a "*".
func (s Selection) Substitute(terms map[string]string, columns []string) string {
	e := editor{source: s.source}
	for _, selector := range s.selectors {
		if len(selector) != 1 {
			substituteInside(&e, selector, terms)
			continue
		}
		t := selector[0]
		switch {
		case s.SelectsAll():
			e.replace(t.Start, t.end(), selectList(terms, columns...))
		case terms[t.Name()] != "":
			e.replace(t.Start, t.end(), selectList(terms, t.Name()))
		}
	}
	return e.result()
}

// selectList spells a list that selects the columns. A column that has a term gets it, under its own name.
func selectList(terms map[string]string, columns ...string) string {
	items := make([]string, len(columns))
	for i, column := range columns {
		items[i] = QuoteName(column)
		if term := terms[column]; term != "" {
			items[i] = term + " AS " + items[i]
		}
	}
	return strings.Join(items, ", ")
}

// cellFunctions take a column and nothing else, and reveal nothing of its value.
var cellFunctions = []string{"writetime", "maxwritetime", "ttl"}

// substituteInside replaces the columns within a selector of several tokens, such as a call.
func substituteInside(e *editor, selector []Token, terms map[string]string) {
	for i, t := range selector {
		term := terms[t.Name()]
		isAlias := i > 0 && selector[i-1].Is("as")
		isMarkerName := i > 1 && selector[i-1].Is(":") && selector[i-2].Is(")") // as in (inet):name
		isCellArgument := i > 1 && slices.Contains(cellFunctions, selector[i-2].Name())
		if term != "" && !isAlias && !isMarkerName && !isCellArgument {
			e.replace(t.Start, t.end(), term)
		}
	}
}

// Restrict returns the statement with one more relation in its WHERE clause,
// and with ALLOW FILTERING if the relation needs it.
func (s Selection) Restrict(relation string, needsFiltering bool) string {
	e := editor{source: s.source}
	if s.where == nil {
		e.replace(s.whereEnd, s.whereEnd, "WHERE "+relation)
	} else {
		e.replace(s.whereEnd, s.whereEnd, "AND "+relation)
	}
	if needsFiltering && !slices.ContainsFunc(s.tokens, func(t Token) bool { return t.Is("allow") }) {
		end := s.whereEnd
		for _, t := range s.tokens {
			if !t.Is(";") {
				end = max(end, t.end())
			}
		}
		e.replace(end, end, "ALLOW FILTERING")
	}
	return e.result()
}

// editor copies a statement while replacing parts of it, from left to right.
type editor struct {
	source string
	copied int
	out    strings.Builder
}

func (e *editor) replace(start, end int, text string) {
	e.out.WriteString(e.source[e.copied:start] + " " + text + " ")
	e.copied = end
}

func (e *editor) result() string { return e.out.String() + e.source[e.copied:] }
