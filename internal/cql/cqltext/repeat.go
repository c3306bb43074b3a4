package cqltext

import (
	"slices"
	"strings"
)

// StoresTheSameTwice reports whether an INSERT, UPDATE or DELETE is certain to store the same cells each
// time that it runs with the same values and timestamp, as far as its text tells. The lists name the table's
// non-frozen list columns. It errs towards false: any function counts as one whose value can vary.
func StoresTheSameTwice(statement string, lists []string) bool {
	tokens := Tokens(statement)
	if len(tokens) == 0 || !isModifyVerb(tokens[0]) {
		return false
	}
	// In an INSERT, two brackets follow a name and yet open no call: those of its columns and of its values.
	var insertBrackets []int
	if tokens[0].Is("insert") {
		_, rest := bracketed(tokens)
		if len(rest) == 0 || !rest[0].Is("values") { // JSON can hold anything
			return false
		}
		columnsAt := indexOfAny(tokens, "(")
		valuesAt := len(tokens) - len(rest) + 1
		insertBrackets = []int{columnsAt, valuesAt}
	}
	for i, t := range tokens {
		isCall := t.Is("(") && mayNameFunction(tokens[i-1]) && !slices.Contains(insertBrackets, i)
		isCurrentTime := t.Kind == Text && strings.EqualFold(t.Text(), "now") // as a timestamp
		if isCall || isCurrentTime || t.isAny("if", "ttl") || slices.Contains(lists, t.Name()) {
			return false
		}
	}
	return true
}

// mayNameFunction reports whether t is a name, and none of the reserved words that a bracket can follow.
func mayNameFunction(t Token) bool { return t.Name() != "" && !t.isAny("in", "where", "and") }
