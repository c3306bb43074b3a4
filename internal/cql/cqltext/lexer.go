// Package cqltext reads as much of a CQL statement as routing needs. It never judges whether a
// statement is valid: that is Cassandra's job.
package cqltext

import (
	"slices"
	"strings"
)

// TokenKind is the kind of a token.
type TokenKind uint8

// The kinds of token.
const (
	End        TokenKind = iota
	Word                 // a keyword or an unquoted name
	QuotedName           // "name"
	Text                 // 'text' or $$text$$
	Constant             // a number, blob, duration or UUID
	Symbol               // any other single byte
)

// Token is one token of a statement.
type Token struct {
	Kind   TokenKind
	Source string
	// Start is the token's offset in the statement.
	Start int
}

// Is reports whether the token is the given lower-case keyword or symbol.
func (t Token) Is(s string) bool {
	return (t.Kind == Word || t.Kind == Symbol) && len(t.Source) == len(s) && strings.EqualFold(t.Source, s)
}

func (t Token) isAny(words ...string) bool { return slices.ContainsFunc(words, t.Is) }

// Name returns the name that the token spells, as Cassandra stores it, or "" if it is no name.
func (t Token) Name() string {
	switch t.Kind {
	case Word:
		return strings.ToLower(t.Source)
	case QuotedName:
		return unquote(t.Source, `"`)
	default:
		return ""
	}
}

// Text returns the content of a Text token.
func (t Token) Text() string {
	if strings.HasPrefix(t.Source, "$$") {
		return strings.TrimSuffix(t.Source[2:], "$$")
	}
	return unquote(t.Source, "'")
}

func (t Token) end() int { return t.Start + len(t.Source) }

func unquote(s, quote string) string {
	return strings.ReplaceAll(strings.TrimSuffix(s[1:], quote), quote+quote, quote)
}

// QuoteName spells a name so that it keeps its case and stays a name.
func QuoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// QuoteText spells a text constant.
func QuoteText(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

// Tokens returns the tokens of a statement, without white space and comments.
func Tokens(statement string) []Token {
	var tokens []Token
	l := lexer{source: statement}
	for t := l.next(); t.Kind != End; t = l.next() {
		tokens = append(tokens, t)
	}
	return tokens
}

type lexer struct {
	source string
	pos    int
}

func (l *lexer) next() Token {
	l.skipBlanks()
	kind, n := scan(l.source[l.pos:])
	t := Token{Kind: kind, Source: l.source[l.pos : l.pos+n], Start: l.pos}
	l.pos += n
	return t
}

func (l *lexer) skipBlanks() {
	for {
		n := blankLength(l.source[l.pos:])
		if n == 0 {
			return
		}
		l.pos += n
	}
}

// blankLength measures the white space or comment at the start of s.
func blankLength(s string) int {
	switch {
	case s == "":
		return 0
	case s[0] == ' ' || s[0] == '\t' || s[0] == '\n' || s[0] == '\r':
		return 1
	case strings.HasPrefix(s, "--") || strings.HasPrefix(s, "//"):
		if i := strings.IndexAny(s, "\r\n"); i >= 0 {
			return i
		}
		return len(s)
	case strings.HasPrefix(s, "/*"):
		return lengthThrough(s, "*/")
	default:
		return 0
	}
}

// scan returns the kind and the length of the token at the start of s.
func scan(s string) (TokenKind, int) {
	switch {
	case s == "":
		return End, 0
	case s[0] == '\'':
		return Text, quotedLength(s)
	case s[0] == '"':
		return QuotedName, quotedLength(s)
	case strings.HasPrefix(s, "$$"):
		return Text, lengthThrough(s, "$$")
	case startsWithUUID(s):
		return Constant, len(uuidShape)
	case isDigit(s[0]):
		return Constant, constantLength(s)
	case isLetter(s[0]):
		return Word, span(s, isWordByte)
	default:
		return Symbol, 1
	}
}

// lengthThrough measures from a two-byte opener through its closer, or to the end without one.
func lengthThrough(s, closer string) int {
	if i := strings.Index(s[2:], closer); i >= 0 {
		return 2 + i + len(closer)
	}
	return len(s)
}

// quotedLength measures from the quote at the start of s through its closer. A doubled quote does not close.
func quotedLength(s string) int {
	quote := s[0]
	for i := 1; i < len(s); i++ {
		if s[i] != quote {
			continue
		}
		i++
		if i == len(s) || s[i] != quote {
			return i
		}
	}
	return len(s)
}

// constantLength measures a number, blob or duration. Cassandra lets a keyword follow one without
// a space, as in "1FROM", so only the letters that belong to the constant are taken.
func constantLength(s string) int {
	if len(s) > 1 && s[0] == '0' && lower(s[1]) == 'x' {
		return 2 + span(s[2:], isHex)
	}
	n := 0
	for n < len(s) && isDigit(s[n]) {
		n += span(s[n:], isDigit)
		n += suffixLength(s[n:])
	}
	return n
}

// suffixLength measures what may follow digits inside a constant: a unit, a point or an exponent.
func suffixLength(s string) int {
	if len(s) > 1 && lower(s[0]) == 'e' && isDigit(s[1]) {
		return 1
	}
	for _, suffix := range [...]string{"mo", "ms", "us", "ns", "y", "w", "d", "h", "m", "s", "."} {
		if len(s) >= len(suffix) && strings.EqualFold(s[:len(suffix)], suffix) {
			return len(suffix)
		}
	}
	return 0
}

const uuidShape = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"

func startsWithUUID(s string) bool {
	if len(s) < len(uuidShape) {
		return false
	}
	for i := range len(uuidShape) {
		fits := isHex(s[i])
		if uuidShape[i] == '-' {
			fits = s[i] == '-'
		}
		if !fits {
			return false
		}
	}
	return true
}

// span counts the bytes at the start of s that are in a class.
func span(s string, in func(byte) bool) int {
	n := 0
	for n < len(s) && in(s[n]) {
		n++
	}
	return n
}

func lower(c byte) byte      { return c | 0x20 }
func isDigit(c byte) bool    { return '0' <= c && c <= '9' }
func isLetter(c byte) bool   { return 'a' <= lower(c) && lower(c) <= 'z' }
func isHex(c byte) bool      { return isDigit(c) || ('a' <= lower(c) && lower(c) <= 'f') }
func isWordByte(c byte) bool { return isLetter(c) || isDigit(c) || c == '_' }
