package proxy

// Batch collects the connections that one goroutine has queued output on, so that each is written once.
// Its owner must flush it before waiting for anything. Where a *Batch is nil, output leaves at once.
type Batch struct {
	touched []Flusher
}

// Flusher is a connection with queued output.
type Flusher interface {
	// Flush writes the output, and must not block.
	Flush()
}

// Add has the connection flushed with the batch.
func (b *Batch) Add(conn Flusher) { b.touched = append(b.touched, conn) }

// Flush writes out every connection that was added, and empties the batch.
func (b *Batch) Flush() {
	for _, conn := range b.touched {
		conn.Flush()
	}
	clear(b.touched)
	b.touched = b.touched[:0]
}
