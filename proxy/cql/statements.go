package cql

import (
	"sync"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/ring"
)

const (
	statementCacheBytes = 8 << 20
	// statementOverhead is roughly what a cached statement holds besides its text.
	statementOverhead = 400
)

// statement is a prepared statement: enough to route it, and to prepare it on any node.
type statement struct {
	plan
	id   string
	text string
	// preparedIn is the keyspace that was in use, on which the id depends.
	preparedIn string
	keyMarkers []int
	lastTaught atomic.Pointer[lesson]
	// used is set by each use, and cleared when eviction passes by.
	used atomic.Bool
}

// completed adds what the node said of the statement.
func (s *statement) completed(p frame.PreparedResult) *statement {
	s.id, s.keyMarkers = string(p.ID), p.KeyMarkers
	if len(p.Keyspace) > 0 {
		s.Keyspace = string(p.Keyspace)
	}
	return s
}

// partitionKey returns the key as Cassandra hashes it, or nil if the values do not give it.
// A composite key is built in scratch.
func (s *statement) partitionKey(values frame.Values, scratch *[]byte) []byte {
	switch len(s.keyMarkers) {
	case 0:
		return nil
	case 1:
		return values.At(s.keyMarkers[0])
	}
	*scratch = (*scratch)[:0]
	for _, marker := range s.keyMarkers {
		value := values.At(marker)
		if value == nil {
			return nil
		}
		*scratch = ring.AppendComponent(*scratch, value)
	}
	return *scratch
}

func (s *statement) size() int { return len(s.text) + statementOverhead }

// statementCache holds statements by id, bounded in bytes. Reads take no lock. Eviction gives a
// statement in use a second chance; the client of an evicted one is asked to prepare it again.
type statementCache struct {
	byID  sync.Map
	limit int

	mu    sync.Mutex
	queue []string // ids, oldest first
	bytes int
}

func newStatementCache(limit int) *statementCache { return &statementCache{limit: limit} }

func (c *statementCache) get(id []byte) *statement {
	s := c.peek(string(id))
	if s != nil && !s.used.Load() {
		s.used.Store(true)
	}
	return s
}

func (c *statementCache) peek(id string) *statement {
	value, _ := c.byID.Load(id)
	s, _ := value.(*statement)
	return s
}

// add always keeps the new statement, so that its client's next EXECUTE finds it.
func (c *statementCache) add(s *statement) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.peek(s.id); old != nil {
		s.used.Store(true)
		c.bytes -= old.size()
	} else {
		c.makeRoom(s.size())
		c.queue = append(c.queue, s.id)
	}
	c.bytes += s.size()
	c.byID.Store(s.id, s)
}

func (c *statementCache) makeRoom(size int) {
	for chances := len(c.queue); c.bytes+size > c.limit && len(c.queue) > 0; chances-- {
		oldest := c.peek(c.queue[0])
		c.queue = c.queue[1:]
		if oldest.used.Swap(false) && chances > 0 {
			c.queue = append(c.queue, oldest.id)
			continue
		}
		c.byID.Delete(oldest.id)
		c.bytes -= oldest.size()
	}
}
