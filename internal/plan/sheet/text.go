package sheet

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	utf16 "golang.org/x/text/encoding/unicode"

	"github.com/manx-proxy/manx/internal/support/bom"
)

// The first bytes of the files that people mistake for CSV.
const (
	zipMagic  = "PK\x03\x04"
	xlsMagic  = "\xd0\xcf\x11\xe0"
	gzipMagic = "\x1f\x8b"
)

// plainLines also removes the byte-order marks that joined files have in the middle.
var plainLines = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")

// decode returns a file's text in UTF-8, with a line feed at the end of each line.
func decode(name string, content []byte) (string, error) {
	content = bom.Decode(content)
	head := string(content[:min(len(content), 4)])
	switch {
	case head == zipMagic, head == xlsMagic, strings.HasPrefix(head, gzipMagic):
		return "", fmt.Errorf("%s: this is a workbook or an archive; save the table as CSV", name)
	case strings.Index(head, "\x00") == 1: // UTF-16 without a mark
		content, _ = utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM).NewDecoder().Bytes(content)
	case strings.HasPrefix(head, "\x00"):
		content, _ = utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM).NewDecoder().Bytes(content)
	}
	content = bytes.TrimRight(content, "\x00\x1a")
	text := plainLines.Replace(string(content))
	if bad := strings.IndexFunc(text, isBinary); bad >= 0 {
		line := 1 + strings.Count(text[:bad], "\n")
		return "", fmt.Errorf("%s:%d: this is not text in UTF-8 or UTF-16; save the file as CSV in UTF-8", name, line)
	}
	return text, nil
}

func isBinary(r rune) bool {
	isControl := unicode.IsControl(r) && !unicode.IsSpace(r)
	return isControl || r == utf8.RuneError
}

// split returns the rows of a text, without empty ones and comments. With an error, it returns the rows before it.
func split(text string, separator rune) (rows []Row, err error) {
	text = trimAroundQuotes(text, separator)
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma = separator
	reader.Comment = '#'
	reader.FieldsPerRecord = -1
	for {
		cells, err := reader.Read()
		switch {
		case errors.Is(err, io.EOF):
			return rows, nil
		case isQuoteInTitle(err, text, separator):
			continue
		case err != nil:
			return rows, err
		}
		line, _ := reader.FieldPos(0)
		if row := newRow(line, cells); len(row.Cells) > 0 {
			rows = append(rows, row)
		}
	}
}

// trimAroundQuotes removes the spaces between a separator and a quotation mark, which encoding/csv refuses.
func trimAroundQuotes(text string, separator rune) string {
	edge := regexp.QuoteMeta(string(separator))
	text = regexp.MustCompile(`(?m)(^|`+edge+`) +"`).ReplaceAllString(text, `$1"`)
	return regexp.MustCompile(`(?m)" +($|`+edge+`)`).ReplaceAllString(text, `"$1`)
}

// isQuoteInTitle reports whether err is about a quotation mark in a line of prose near the top.
func isQuoteInTitle(err error, text string, separator rune) bool {
	bad, isBad := errors.AsType[*csv.ParseError](err)
	if !isBad || !errors.Is(err, csv.ErrBareQuote) || bad.Line > titleRows {
		return false
	}
	line := strings.SplitN(text, "\n", bad.Line+1)[bad.Line-1]
	return !strings.ContainsRune(line, separator)
}

// newRow tidies the cells, and drops the empty ones at the end.
func newRow(line int, cells []string) Row {
	written := len(cells)
	for i := range cells {
		cells[i] = tidy(cells[i])
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return Row{Line: line, Cells: cells, written: written}
}
