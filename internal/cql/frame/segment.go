package frame

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// A segment of protocol v5 is a little-endian header, its CRC-24, a payload, and that's CRC-32.
// The header has the payload's length, with LZ4 also its inflated length (zero if it is not
// compressed), and a bit that is set if the payload is whole frames and not a part of one.
const (
	lengthBits = 17
	maxPayload = 1<<lengthBits - 1
)

func headerSize(compressed bool) int {
	if compressed {
		return 5
	}
	return 3
}

func crc24(header []byte) uint32 {
	crc := uint32(0x875060)
	for _, b := range header {
		crc ^= uint32(b) << 16
		for range 8 {
			crc = crc<<1 ^ 0x1974f0b*(crc>>23&1)
		}
	}
	return crc
}

var payloadSeed = crc32.ChecksumIEEE([]byte{0xfa, 0x2d, 0x55, 0xca})

func payloadCRC(payload []byte) uint32 { return crc32.Update(payloadSeed, crc32.IEEETable, payload) }

func putLittleEndian(p []byte, n uint64) {
	for i := range p {
		p[i] = byte(n >> (8 * i))
	}
}

func littleEndian(p []byte) (n uint64) {
	for i, b := range p {
		n |= uint64(b) << (8 * i)
	}
	return n
}

func appendSegments(dst, frames []byte, compressed bool) []byte {
	for len(frames) > 0 {
		size := len(firstFrame(frames))
		if size > maxPayload {
			for part := range slices.Chunk(frames[:size], maxPayload) {
				dst = appendSegment(dst, part, 0, compressed)
			}
		} else {
			for size < len(frames) && size+len(firstFrame(frames[size:])) <= maxPayload {
				size += len(firstFrame(frames[size:]))
			}
			dst = appendSegment(dst, frames[:size], 1, compressed)
		}
		frames = frames[size:]
	}
	return dst
}

func appendSegment(dst, payload []byte, wholeFrames uint64, compressed bool) []byte {
	start := len(dst)
	size := headerSize(compressed)
	dst = append(dst, make([]byte, size+3)...)
	body := len(dst)
	inflated := 0
	if compressed && len(payload) >= worthCompressing {
		dst = appendLZ4(dst, payload)
		if len(dst)-body < len(payload) {
			inflated = len(payload)
		}
	}
	if inflated == 0 {
		dst = append(dst[:body], payload...)
	}
	above := wholeFrames
	if compressed {
		above = wholeFrames<<lengthBits | uint64(inflated)
	}
	header := dst[start : start+size]
	putLittleEndian(header, above<<lengthBits|uint64(len(dst)-body))
	putLittleEndian(dst[start+size:body], uint64(crc24(header)))
	return binary.LittleEndian.AppendUint32(dst, payloadCRC(dst[body:]))
}

// segmentReader yields the payloads of segments as one stream, in which frames of any size follow
// each other just as they did before version 5.
type segmentReader struct {
	input      buffer
	compressed bool
	payload    []byte
	inflated   []byte
}

func (s *segmentReader) Read(p []byte) (n int, err error) {
	for len(s.payload) == 0 {
		s.payload, err = s.next()
		if err != nil {
			return 0, err
		}
	}
	n = copy(p, s.payload)
	s.payload = s.payload[n:]
	return n, nil
}

func (s *segmentReader) next() ([]byte, error) {
	size := headerSize(s.compressed)
	header, err := s.input.take(size + 3)
	if err != nil {
		return nil, err
	}
	if uint64(crc24(header[:size])) != littleEndian(header[size:]) {
		return nil, &BadFrameError{Problem: "a segment's header fails its checksum", Fatal: true}
	}
	lengths := littleEndian(header[:size])
	length := int(lengths & maxPayload)
	inflated := int(lengths >> lengthBits & maxPayload)
	body, err := s.input.take(length + 4)
	if err != nil {
		return nil, err
	}
	payload := body[:length]
	if payloadCRC(payload) != binary.LittleEndian.Uint32(body[length:]) {
		return nil, &BadFrameError{Problem: "a segment's payload fails its checksum", Fatal: true}
	}
	if !s.compressed || inflated == 0 {
		return payload, nil
	}
	var ok bool
	s.inflated, ok = inflateLZ4(s.inflated[:0], payload, inflated)
	if !ok {
		return nil, &BadFrameError{Problem: "a segment's payload is not valid lz4", Fatal: true}
	}
	return s.inflated, nil
}
