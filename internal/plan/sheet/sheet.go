// Package sheet reads tables in the forms in which people and spreadsheets save them.
package sheet

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"github.com/manx-proxy/manx/internal/support/bom"
)

// titleRows is how far down a header is looked for.
const titleRows = 30

// Sheet is a table. Its cells are trimmed, and each row has as many as the header.
type Sheet struct {
	Name   string
	Header Row
	Rows   []Row
	// Ignored are the names of the columns that ParseColumns was not asked for.
	Ignored   []string
	separator rune
}

// Row is a record, and the line that it starts on.
type Row struct {
	Line  int
	Cells []string
	// Omitted is how many of the header's cells the line has no place for, not even an empty one.
	Omitted int
	written int
}

// Errorf returns an error that names the file and the row's line.
func (s *Sheet) Errorf(row Row, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", s.Name, row.Line, fmt.Errorf(format, args...))
}

// Key is what two spellings of one name have in common.
func Key(name string) string { return strings.ToLower(norm.NFKC.String(tidy(name))) }

func tidy(cell string) string {
	return norm.NFC.String(strings.Join(strings.FieldsFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }), " "))
}

// Parse takes the separator and the header that likeness rates highest, and the first among equals.
// It is given rows from the would-be header on.
func Parse(name string, content []byte, likeness func([]Row) int) (*Sheet, error) {
	text, err := decode(content)
	if err != nil {
		return nil, fmt.Errorf("%s%w", name, err)
	}
	s := &Sheet{Name: name}
	best := -1
	for _, separator := range ",;\t|" {
		rows, rowsErr := split(text, separator)
		for i := range rows[:min(len(rows), titleRows)] {
			if like := likeness(rows[i:]); like > best {
				s.Header = rows[i]
				s.Rows = rows[i+1:]
				s.separator = separator
				best = like
				err = rowsErr
			}
		}
		if best < 0 && err == nil {
			err = rowsErr
		}
	}
	if bad, isBad := errors.AsType[*csv.ParseError](err); isBad {
		return nil, s.Errorf(Row{Line: bad.StartLine}, "a quotation mark is not closed, or is inside a cell and not doubled")
	}
	if best < 0 {
		return nil, fmt.Errorf("%s: the file is empty", name)
	}
	return s, s.align()
}

func decode(content []byte) (string, error) {
	content = bom.Decode(content)
	head := string(content[:min(len(content), 4)])
	switch {
	case head == "PK\x03\x04", head == "\xd0\xcf\x11\xe0", strings.HasPrefix(head, "\x1f\x8b"):
		return "", errors.New(": this is a workbook or an archive; save the table as CSV")
	case strings.Index(head, "\x00") == 1: // UTF-16 without a mark
		content, _ = utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM).NewDecoder().Bytes(content)
	case strings.HasPrefix(head, "\x00"):
		content, _ = utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM).NewDecoder().Bytes(content)
	}
	content = bytes.TrimRight(content, "\x00\x1a")
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(content))
	if bad := strings.IndexFunc(text, func(r rune) bool { return r == utf8.RuneError || unicode.IsControl(r) && !unicode.IsSpace(r) }); bad >= 0 {
		return "", fmt.Errorf(":%d: this is not text in UTF-8 or UTF-16; save the file as CSV in UTF-8", 1+strings.Count(text[:bad], "\n"))
	}
	return text, nil
}

// split leaves out empty rows and comments. With an error, it returns the rows before it.
func split(text string, separator rune) (rows []Row, err error) {
	edge := regexp.QuoteMeta(string(separator))
	text = regexp.MustCompile(`(?m)(^|`+edge+`) +"`).ReplaceAllString(text, `$1"`)
	text = regexp.MustCompile(`(?m)" +($|`+edge+`)`).ReplaceAllString(text, `"$1`)
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma = separator
	reader.Comment = '#'
	reader.FieldsPerRecord = -1
	for {
		cells, err := reader.Read()
		if bad, isBad := errors.AsType[*csv.ParseError](err); isBad && errors.Is(err, csv.ErrBareQuote) && bad.Line <= titleRows && !strings.ContainsRune(lineOf(text, bad.Line), separator) {
			continue // a title
		} else if errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return rows, err
		}
		written := len(cells)
		for i := range cells {
			cells[i] = tidy(cells[i])
		}
		for len(cells) > 0 && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		if line, _ := reader.FieldPos(0); len(cells) > 0 {
			rows = append(rows, Row{Line: line, Cells: cells, written: written})
		}
	}
}

func lineOf(text string, line int) string { return strings.SplitN(text, "\n", line+1)[line-1] }

// align drops repeats of the header, which joined files have, and empty columns on the left.
func (s *Sheet) align() error {
	s.Rows = slices.DeleteFunc(s.Rows, func(row Row) bool { return slices.EqualFunc(row.Cells, s.Header.Cells, strings.EqualFold) })
	margin := indent(s.Header)
	for _, row := range s.Rows {
		margin = min(margin, indent(row))
		if len(row.Cells) > len(s.Header.Cells) {
			return s.Errorf(row, "there are %d cells, and the header on line %d has %d; the header needs a cell for each column, and a cell with %q in it needs quotation marks",
				len(row.Cells), s.Header.Line, len(s.Header.Cells), s.separator)
		}
	}
	for i, row := range s.Rows {
		s.Rows[i].Omitted = max(0, len(s.Header.Cells)-row.written)
		s.Rows[i].Cells = append(row.Cells, make([]string, len(s.Header.Cells)-len(row.Cells))...)[margin:]
	}
	s.Header.Cells = s.Header.Cells[margin:]
	return nil
}

func indent(row Row) int {
	return slices.IndexFunc(row.Cells, func(cell string) bool { return cell != "" })
}

// First returns the row's first cell that is not empty.
func (r Row) First() string { return r.Cells[indent(r)] }
