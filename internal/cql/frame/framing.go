package frame

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/klauspost/compress/s2"
	"github.com/pierrec/lz4/v4"
)

// Compression is an algorithm, by its name in STARTUP.
type Compression string

// The algorithms.
const (
	Uncompressed Compression = ""
	LZ4          Compression = "lz4"
	Snappy       Compression = "snappy"
)

const (
	// worthCompressing is the size below which data is sent as it is, which the protocol allows.
	worthCompressing = 256
	// maxExpansion is more than either algorithm can make of one byte.
	maxExpansion = 256
)

// Framing is how frames travel once STARTUP is answered. Before version 5 each body may be compressed.
// From version 5 frames are packed into checksummed segments, and each segment may be compressed.
// The zero value leaves frames as they are.
type Framing struct {
	Version     Version
	Compression Compression
}

func (f Framing) hasSegments() bool { return f.Version >= V5 }

// IsPlain reports whether frames travel as they are.
func (f Framing) IsPlain() bool { return !f.hasSegments() && f.Compression == Uncompressed }

// Append encodes a run of whole frames.
func (f Framing) Append(dst, frames []byte) []byte {
	if f.hasSegments() {
		return appendSegments(dst, frames, f.Compression == LZ4)
	}
	for len(frames) > 0 {
		next := firstFrame(frames)
		dst = f.Compression.appendFrame(dst, next)
		frames = frames[len(next):]
	}
	return dst
}

func firstFrame(frames []byte) Frame { return frames[:HeaderSize+Frame(frames).declaredSize()] }

// appendFrame appends f, compressed if that makes it shorter.
func (c Compression) appendFrame(dst []byte, f Frame) []byte {
	body := f[HeaderSize:]
	if len(body) < worthCompressing {
		return append(dst, f...)
	}
	start := len(dst)
	dst = append(dst, f[:HeaderSize]...)
	dst = c.appendBody(dst, body)
	if len(dst)-start >= len(f) {
		return append(dst[:start], f...)
	}
	Builder(dst[start:]).Flag(Compressed).Frame() // corrects the header in place
	return dst
}

// appendBody appends a compressed body, which starts with its inflated size.
func (c Compression) appendBody(dst, body []byte) []byte {
	if c == LZ4 {
		dst = binary.BigEndian.AppendUint32(dst, uint32(len(body)))
		return appendLZ4(dst, body)
	}
	dst = slices.Grow(dst, s2.MaxEncodedLen(len(body)))
	encoded := s2.EncodeSnappy(dst[len(dst):cap(dst)], body)
	return dst[:len(dst)+len(encoded)]
}

// declaredSize returns the size that a compressed body claims to inflate to, and reports whether that is valid.
func (c Compression) declaredSize(body []byte) (int, bool) {
	if c == LZ4 {
		d := Decoder{rest: body}
		size := d.Int()
		return size, d.OK() && size >= 0
	}
	size, n := binary.Uvarint(body)
	return int(size), n > 0 && size <= math.MaxInt32
}

// inflate appends what a frame's body holds, and reports whether that had the declared size.
func (c Compression) inflate(dst, body []byte, size int) ([]byte, bool) {
	if c == LZ4 {
		return inflateLZ4(dst, body[4:], size)
	}
	if size > maxExpansion*len(body) {
		return dst, false
	}
	dst = slices.Grow(dst, size)
	_, err := s2.Decode(dst[len(dst):len(dst)+size], body)
	return dst[:len(dst)+size], err == nil
}

func appendLZ4(dst, data []byte) []byte {
	dst = slices.Grow(dst, lz4.CompressBlockBound(len(data)))
	n, _ := lz4.CompressBlock(data, dst[len(dst):cap(dst)], nil) // it cannot fail with that much room
	return dst[:len(dst)+n]
}

func inflateLZ4(dst, block []byte, size int) ([]byte, bool) {
	if size == 0 {
		return dst, true
	}
	if size > maxExpansion*len(block) {
		return dst, false
	}
	dst = slices.Grow(dst, size)
	n, err := lz4.UncompressBlock(block, dst[len(dst):len(dst)+size])
	return dst[:len(dst)+size], err == nil && n == size
}
