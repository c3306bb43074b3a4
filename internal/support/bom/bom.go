// Package bom reads text whichever byte-order mark an editor has given it.
package bom

import (
	"bytes"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// marks has UTF-32 first, since its little-endian mark begins with that of UTF-16.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{"\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
	{"\xef\xbb\xbf", encoding.Nop},
}

// Decode returns content that starts with a mark as UTF-8 without it, and any other as it is.
func Decode(content []byte) []byte {
	for _, mark := range marks {
		if rest, found := bytes.CutPrefix(content, []byte(mark.bytes)); found {
			text, _ := mark.encoding.NewDecoder().Bytes(rest) // these replace what they cannot read, and never fail
			return text
		}
	}
	return content
}
