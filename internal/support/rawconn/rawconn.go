// Package rawconn reads and writes a socket by system calls of which Go's scheduler is not told.
//
// The calls cannot block, so it need not know. Telling it wakes its monitor thread, which is much of the cost
// of a request on a quiet sidecar. BenchmarkRawCalls in internal/cql/wire measures the difference.
package rawconn

import (
	"net"
	"sync"
)

// Conn is a connection whose reads and writes are such calls. It is safe for concurrent use.
type Conn struct {
	net.Conn

	reading, writing sync.Mutex
	reader, writer   *direct
}

// Wrap takes over a connection. One that is no socket works as before.
func Wrap(conn net.Conn) *Conn {
	return &Conn{Conn: conn, reader: newDirectReader(conn), writer: newDirectWriter(conn)}
}

func (c *Conn) Read(p []byte) (int, error) {
	c.reading.Lock()
	defer c.reading.Unlock()
	return c.reader.read(p)
}

// Write waits for what the kernel does not take at once.
func (c *Conn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	taken := c.writer.write(p)
	if taken == len(p) {
		return taken, nil
	}
	rest, err := c.Conn.Write(p[taken:])
	return taken + rest, err
}

// TryWrite returns how many bytes the kernel took without waiting. An error counts as none, and Write meets it again.
func (c *Conn) TryWrite(p []byte) int {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.writer.write(p)
}
