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
// From then on frames are packed into checksummed segments, and those may be.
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

func (c Compression) appendFrame(dst []byte, f Frame) []byte {
	start := len(dst)
	body := f[HeaderSize:]
	if len(body) >= worthCompressing {
		dst = append(dst, f[:HeaderSize]...)
		if c == LZ4 {
			dst = appendLZ4(binary.BigEndian.AppendUint32(dst, uint32(len(body))), body)
		} else {
			dst = slices.Grow(dst, s2.MaxEncodedLen(len(body)))
			dst = dst[:len(dst)+len(s2.EncodeSnappy(dst[len(dst):cap(dst)], body))]
		}
		if len(dst)-start < len(f) {
			Builder(dst[start:]).Flag(Compressed).Frame()
			return dst
		}
	}
	return append(dst[:start], f...)
}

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
	if size == 0 || size > maxExpansion*len(block) {
		return dst, size == 0
	}
	dst = slices.Grow(dst, size)
	n, err := lz4.UncompressBlock(block, dst[len(dst):len(dst)+size])
	return dst[:len(dst)+size], err == nil && n == size
}
