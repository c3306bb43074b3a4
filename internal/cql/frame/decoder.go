package frame

import (
	"encoding/binary"
	"unicode/utf8"
)

// Decoder reads the protocol's notations from a body. Once it runs out of bytes it stays failed
// and returns zeros, so a caller reads all it wants and asks OK once.
type Decoder struct {
	rest   []byte
	failed bool
}

// OK reports whether every read so far found its bytes.
func (d *Decoder) OK() bool { return !d.failed }

// Rest returns the bytes not yet read.
func (d *Decoder) Rest() []byte { return d.rest }

func (d *Decoder) fail() {
	d.rest = nil
	d.failed = true
}

func (d *Decoder) take(n int) []byte {
	if n < 0 || n > len(d.rest) {
		d.fail()
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

// since returns what was read after the decoder stood at mark.
func (d *Decoder) since(mark []byte) []byte { return mark[:len(mark)-len(d.rest)] }

// requireUTF8 returns p, which has just been read, and fails the decoder unless p is UTF-8.
func (d *Decoder) requireUTF8(p []byte) []byte {
	if !utf8.Valid(p) {
		d.fail()
	}
	return p
}

// Byte reads a [byte].
func (d *Decoder) Byte() byte {
	if b := d.take(1); b != nil {
		return b[0]
	}
	return 0
}

// Short reads a [short].
func (d *Decoder) Short() int {
	if b := d.take(2); b != nil {
		return int(binary.BigEndian.Uint16(b))
	}
	return 0
}

// Int reads an [int].
func (d *Decoder) Int() int {
	if b := d.take(4); b != nil {
		return int(int32(binary.BigEndian.Uint32(b)))
	}
	return 0
}

// ShortBytes reads a [string] or [short bytes].
func (d *Decoder) ShortBytes() []byte { return d.take(d.Short()) }

// LongBytes reads a [long string].
func (d *Decoder) LongBytes() []byte { return d.take(d.Int()) }

// Value reads a [bytes] or [value]. Null and unset are nil.
func (d *Decoder) Value() []byte {
	if n := d.Int(); n >= 0 {
		return d.take(n)
	}
	return nil
}

// Strings reads a [string list].
func (d *Decoder) Strings() []string {
	var list []string
	for n := d.Short(); n > 0 && d.OK(); n-- {
		list = append(list, string(d.ShortBytes()))
	}
	return list
}

// StringMap reads a [string map].
func (d *Decoder) StringMap() map[string]string {
	m := map[string]string{}
	for n := d.Short(); n > 0 && d.OK(); n-- {
		key := string(d.ShortBytes())
		m[key] = string(d.ShortBytes())
	}
	return m
}
