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
	account
	// isUnskippable is set for segments, which are read whether or not they fit the budget.
	isUnskippable bool
}

// peek returns the next n bytes, which are valid until the next peek.
func (b *buffer) peek(n int) ([]byte, error) {
	if b.end-b.start < n {
		if err := b.fill(n); err != nil {
			return nil, err
		}
	}
	return b.buf[b.start : b.start+n : b.start+n], nil
}

// fill reads until there are n unread bytes.
func (b *buffer) fill(n int) error {
	if b.isOfClient() && n > clientBuffer {
		defer b.Budget.Watch(n, b.Evict).End()
	}
	for b.end-b.start < n {
		if !b.makeRoom(n) {
			return errNoRoom
		}
		read, err := b.source.Read(b.buf[b.end:])
		b.end += read
		if read == 0 && err != nil {
			return err
		}
	}
	return nil
}

// take returns the next n bytes, as peek does, and consumes them.
func (b *buffer) take(n int) ([]byte, error) {
	p, err := b.peek(n)
	b.start += len(p)
	return p, err
}

// makeRoom moves the unread bytes to the front of a buffer that has space behind them.
// It reports false if the budget has no room for that.
func (b *buffer) makeRoom(need int) bool {
	unread := b.buf[b.start:b.end]
	size := len(b.buf)
	kept := b.kept()
	switch {
	case size > kept && need <= kept:
		size = kept // the huge frame that it grew for is gone
	case len(unread) == size:
		largestUseful := max(need, kept)
		size = max(minBuffer, min(2*size, largestUseful))
	case b.end == size && size < kept:
		size = min(2*size, kept) // the last read filled the buffer, so a larger one saves system calls
	case b.start == 0:
		return true
	}
	if size != len(b.buf) && !b.replace(size) {
		return false
	}
	b.start = 0
	b.end = copy(b.buf, unread)
	return true
}

// replace takes an empty buffer of the given size, and reports false if the budget has no room for it.
func (b *buffer) replace(size int) bool {
	if b.isUnskippable {
		b.resize(size)
	} else if !b.tryResize(size) {
		return false
	}
	b.buf = make([]byte, size)
	return true
}
