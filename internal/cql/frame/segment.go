package frame

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// A segment of protocol v5 has four parts: a little-endian header, the header's CRC-24, a payload,
// and the payload's CRC-32. From its lowest bit up, the header holds:
//   - the payload's length
//   - with LZ4 only, its inflated length, or zero if this payload is not compressed
//   - a bit that is set if the payload is whole frames, and not a part of one
const (
	lengthBits     = 17
	maxPayload     = 1<<lengthBits - 1
	headerCRCSize  = 3
	payloadCRCSize = 4
)

// The values of the header's last bit.
const (
	partOfFrame = 0
	wholeFrames = 1
)

func segmentHeaderSize(compressed bool) int {
	if compressed {
		return 5
	}
	return 3
}

func crc24(header []byte) uint32 {
	const (
		seed       = 0x875060
		polynomial = 0x1974f0b
	)
	crc := uint32(seed)
	for _, b := range header {
		crc ^= uint32(b) << 16
		for range 8 {
			topBit := (crc >> 23) & 1
			crc = (crc << 1) ^ (polynomial * topBit)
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

// appendSegments packs frames into as few segments as hold them, and splits a frame that is larger than one.
func appendSegments(dst, frames []byte, compressed bool) []byte {
	for len(frames) > 0 {
		size := len(firstFrame(frames))
		if size > maxPayload {
			for part := range slices.Chunk(frames[:size], maxPayload) {
				dst = appendSegment(dst, part, partOfFrame, compressed)
			}
		} else {
			size = fittingLength(frames)
			dst = appendSegment(dst, frames[:size], wholeFrames, compressed)
		}
		frames = frames[size:]
	}
	return dst
}

// fittingLength returns the length of the leading frames that fit into one segment together.
func fittingLength(frames []byte) int {
	length := 0
	for length < len(frames) {
		next := len(firstFrame(frames[length:]))
		if length+next > maxPayload {
			break
		}
		length += next
	}
	return length
}

// appendSegment appends one segment. Its content is partOfFrame or wholeFrames.
func appendSegment(dst, payload []byte, content uint64, compressed bool) []byte {
	headerStart := len(dst)
	headerSize := segmentHeaderSize(compressed)
	dst = append(dst, make([]byte, headerSize+headerCRCSize)...)
	payloadStart := len(dst)
	inflatedLength := 0
	if compressed && len(payload) >= worthCompressing {
		dst = appendLZ4(dst, payload)
		if len(dst)-payloadStart < len(payload) {
			inflatedLength = len(payload)
		}
	}
	if inflatedLength == 0 {
		dst = append(dst[:payloadStart], payload...)
	}

	fields := content
	if compressed {
		fields = fields<<lengthBits | uint64(inflatedLength)
	}
	fields = fields<<lengthBits | uint64(len(dst)-payloadStart)
	header := dst[headerStart : headerStart+headerSize]
	putLittleEndian(header, fields)
	putLittleEndian(dst[headerStart+headerSize:payloadStart], uint64(crc24(header)))
	return binary.LittleEndian.AppendUint32(dst, payloadCRC(dst[payloadStart:]))
}

// segmentReader yields the payloads of segments as one stream, in which frames of any size follow
// each other just as they did before version 5.
type segmentReader struct {
	input      buffer
	compressed bool
	payload    []byte
	inflated   scratch
}

func newSegmentReader(input buffer, compressed bool) *segmentReader {
	s := &segmentReader{input: input, compressed: compressed}
	s.input.isUnskippable = true
	s.inflated.Charging = input.Charging
	return s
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

// next returns the payload of the next segment, checked and inflated.
func (s *segmentReader) next() ([]byte, error) {
	s.payload = nil // an empty slice would still keep its buffer
	s.inflated.trim()
	size := segmentHeaderSize(s.compressed)
	header, err := s.input.take(size + headerCRCSize)
	if err != nil {
		return nil, err
	}
	if uint64(crc24(header[:size])) != littleEndian(header[size:]) {
		return nil, &BadFrameError{Problem: "a segment's header fails its checksum", Fatal: true}
	}
	lengths := littleEndian(header[:size])
	length := int(lengths & maxPayload)
	inflatedLength := int((lengths >> lengthBits) & maxPayload)
	body, err := s.input.take(length + payloadCRCSize)
	if err != nil {
		return nil, err
	}
	payload := body[:length]
	if payloadCRC(payload) != binary.LittleEndian.Uint32(body[length:]) {
		return nil, &BadFrameError{Problem: "a segment's payload fails its checksum", Fatal: true}
	}
	if !s.compressed || inflatedLength == 0 {
		return payload, nil
	}
	var ok bool
	s.inflated.resize(inflatedLength)
	s.inflated.bytes, ok = inflateLZ4(s.inflated.bytes[:0], payload, inflatedLength)
	if !ok {
		return nil, &BadFrameError{Problem: "a segment's payload is not valid lz4", Fatal: true}
	}
	return s.inflated.bytes, nil
}
