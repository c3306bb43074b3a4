package frame

import "io"

const (
	minBuffer = 4 << 10
	// keptBuffer is the largest buffer that outlives the frames it grew for. It holds any segment.
	keptBuffer = 132 << 10
)

// buffer reads ahead. It grows with the bytes that arrive, never with a size that is merely declared.
type buffer struct {
	source     io.Reader
	buf        []byte
	start, end int
}

// peek returns the next n bytes, which are valid until the next peek.
func (b *buffer) peek(n int) ([]byte, error) {
	for b.end-b.start < n {
		b.makeRoom(n)
		read, err := b.source.Read(b.buf[b.end:])
		b.end += read
		if read == 0 && err != nil {
			return nil, err
		}
	}
	return b.buf[b.start : b.start+n : b.start+n], nil
}

// take returns the next n bytes, as peek does, and consumes them.
func (b *buffer) take(n int) ([]byte, error) {
	p, err := b.peek(n)
	b.start += len(p)
	return p, err
}

// makeRoom moves the unread bytes to the front of a buffer that has space behind them.
func (b *buffer) makeRoom(need int) {
	unread := b.buf[b.start:b.end]
	size := len(b.buf)
	switch {
	case size > keptBuffer && need <= keptBuffer:
		size = keptBuffer // the huge frame that it grew for is gone
	case len(unread) == size:
		largestUseful := max(need, keptBuffer)
		size = max(minBuffer, min(2*size, largestUseful))
	case b.end == size && size < keptBuffer:
		size = min(2*size, keptBuffer) // the last read filled the buffer, so a larger one saves system calls
	case b.start == 0:
		return
	}
	if size != len(b.buf) {
		b.buf = make([]byte, size)
	}
	b.start = 0
	b.end = copy(b.buf, unread)
}
