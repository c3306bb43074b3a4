// Package ring places partition keys on Cassandra's token ring and finds their replicas.
package ring

import (
	"encoding/binary"
	"math"
	"math/bits"
)

// Token is a position on the ring of the Murmur3 partitioner.
type Token int64

// AppendComponent appends one column of a composite partition key, as Cassandra hashes it.
func AppendComponent(key, value []byte) []byte {
	key = binary.BigEndian.AppendUint16(key, uint16(len(value)))
	key = append(key, value...)
	return append(key, 0)
}

// TokenOf returns the token of a partition key: the first half of its 128-bit MurmurHash3.
// No library will do, since Cassandra's variant sign-extends the bytes of the last, partial block.
func TokenOf(key []byte) Token {
	if len(key) == 0 {
		return math.MinInt64
	}
	var h1, h2 uint64
	rest := key
	for ; len(rest) >= 16; rest = rest[16:] {
		h1 ^= scrambleLow(binary.LittleEndian.Uint64(rest))
		h1 = (bits.RotateLeft64(h1, 27)+h2)*5 + 0x52dce729
		h2 ^= scrambleHigh(binary.LittleEndian.Uint64(rest[8:]))
		h2 = (bits.RotateLeft64(h2, 31)+h1)*5 + 0x38495ab5
	}
	var tail [2]uint64
	for i, b := range rest {
		tail[i/8] ^= uint64(int8(b)) << (i % 8 * 8)
	}
	h1 ^= scrambleLow(tail[0]) ^ uint64(len(key))
	h2 ^= scrambleHigh(tail[1]) ^ uint64(len(key))
	h1 += h2
	h2 += h1
	if token := Token(avalanche(h1) + avalanche(h2)); token != math.MinInt64 {
		return token
	}
	return math.MaxInt64 // the minimum belongs to the empty key
}

const c1, c2 = 0x87c37b91114253d5, 0x4cf5ad432745937f

func scrambleLow(k uint64) uint64  { return bits.RotateLeft64(k*c1, 31) * c2 }
func scrambleHigh(k uint64) uint64 { return bits.RotateLeft64(k*c2, 33) * c1 }

func avalanche(h uint64) uint64 {
	h = (h ^ h>>33) * 0xff51afd7ed558ccd
	h = (h ^ h>>33) * 0xc4ceb9fe1a85ec53
	return h ^ h>>33
}
