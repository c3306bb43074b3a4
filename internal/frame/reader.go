package frame

import (
	"fmt"
	"io"
)

const (
	minBuffer = 4 << 10
	// keptBuffer is the largest buffer that outlives the frames it grew for.
	keptBuffer = 128 << 10
)

// VersionError means that the next bytes are no frame of a version that the reader knows.
// The connection cannot go on.
type VersionError struct {
	// First is the byte where the version belongs.
	First byte
	// Stream is where an answer would go.
	Stream int16
}

func (e *VersionError) Error() string {
	return fmt.Sprintf("a frame starts with byte 0x%02x, which is no supported CQL protocol version", e.First)
}

// SizeError means that a header declares a body that is too large, or negative. After one that is
// too large the reader skips the body and goes on.
type SizeError struct {
	Stream      int16
	Size, Limit int
}

func (e *SizeError) Error() string {
	return fmt.Sprintf("a frame declares a body of %d bytes; the limit is %d", e.Size, e.Limit)
}

// Reader cuts a byte stream into frames. Its buffer grows with the bytes that arrive, never with
// the size that a header merely declares.
type Reader struct {
	source     io.Reader
	limit      int
	buf        []byte
	start, end int
	skip       int
}

// NewReader returns a reader of frames whose bodies have at most limit bytes.
func NewReader(source io.Reader, limit int) *Reader {
	return &Reader{source: source, limit: limit}
}

// Next returns the next frame. The caller may change it, and use it until the next call.
func (r *Reader) Next() (Frame, error) {
	if err := r.discard(); err != nil {
		return nil, err
	}
	header, err := r.header()
	if err != nil {
		return nil, err
	}
	size := header.declaredSize()
	if size < 0 || size > r.limit {
		r.skip = HeaderSize + max(size, 0)
		return nil, &SizeError{header.Stream(), size, r.limit}
	}
	f, err := r.peek(HeaderSize + size)
	r.start += len(f)
	return f, err
}

func (r *Reader) header() (Frame, error) {
	// Versions 1 and 2 have a shorter header, so the version is checked before waiting for all of it.
	f, err := r.peek(4)
	if err != nil {
		return nil, err
	}
	switch v := f.Version(); {
	case v < V3:
		return nil, &VersionError{f[0], int16(int8(f[2]))}
	case v != V4:
		return nil, &VersionError{f[0], f.Stream()}
	}
	return r.peek(HeaderSize)
}

func (r *Reader) discard() error {
	for r.skip > 0 {
		if _, err := r.peek(1); err != nil {
			return err
		}
		n := min(r.skip, r.end-r.start)
		r.start += n
		r.skip -= n
	}
	return nil
}

func (r *Reader) peek(n int) (Frame, error) {
	for r.end-r.start < n {
		r.makeRoom(n)
		read, err := r.source.Read(r.buf[r.end:])
		r.end += read
		if read == 0 && err != nil {
			return nil, err
		}
	}
	return r.buf[r.start : r.start+n : r.start+n], nil
}

// makeRoom moves the unread bytes to the front of a buffer that has space behind them.
func (r *Reader) makeRoom(need int) {
	unread := r.buf[r.start:r.end]
	size := len(r.buf)
	switch {
	case size > keptBuffer && need <= keptBuffer:
		size = keptBuffer
	case len(unread) == size:
		size = max(minBuffer, min(2*size, max(need, keptBuffer)))
	case r.end == size && size < keptBuffer:
		size *= 2 // the last read filled the buffer, so a larger one saves system calls
	case r.start == 0:
		return
	}
	if size != len(r.buf) {
		r.buf = make([]byte, size)
	}
	r.start, r.end = 0, copy(r.buf, unread)
}
