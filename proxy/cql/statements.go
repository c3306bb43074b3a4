package cql

import (
	"hash/maphash"
	"sync"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/selector"
)

const (
	statementCacheBytes = 8 << 20
	// statementOverhead is roughly what a cached statement holds besides its text.
	statementOverhead = 400
)

// statement is a prepared statement: enough to route it, and to prepare it on any node.
// Each protocol version has its own, since they describe columns differently.
type statement struct {
	plan
	version frame.Version
	// preparedIn is the keyspace that was in use, on which the id depends.
	preparedIn string

	// id is the version, followed by the node's id for the statement.
	id    string
	shape atomic.Pointer[shape]
	// doubts counts the reasons to check the shape, and doubtsCleared those for which that has been done.
	doubts, doubtsCleared atomic.Int64

	derived atomic.Pointer[derived]
	// These say how long it takes if one replica's answer is enough, and if not. They belong to the dispatcher.
	usualWeak, usualStrong selector.Usual
	lastTaught             atomic.Pointer[lesson]
	// used is set by each use, and cleared when eviction passes by.
	used atomic.Bool
}

// derived is what a statement's text gave with one generation of the topology.
type derived struct {
	generation         int
	recipe             keyRecipe
	storesTheSameTwice bool
}

var seed = maphash.MakeSeed()

func appendID(buf []byte, v frame.Version, id []byte) []byte {
	return append(append(buf, byte(v)), id...)
}

// complete adds what the node said of the statement.
func (s *statement) complete(p frame.PreparedResult) {
	s.id = string(appendID(nil, s.version, p.ID))
	s.shape.Store(s.shapeOf(p))
}

// recipe prefers the node's word. That is missing on v3, and if a part of the key is a constant.
func (s *statement) recipe(t *cassandra.Topology) keyRecipe {
	if key := s.shape.Load().key; key != nil {
		return key
	}
	return s.derive(t).recipe
}

func (s *statement) derive(t *cassandra.Topology) *derived {
	d := s.derived.Load()
	if d == nil || d.generation != t.Generation() {
		d = &derived{t.Generation(), recipeFromText(s.text, s.Summary, t), storesTheSameTwice(s.text, s.Summary, t)}
		s.derived.Store(d)
	}
	return d
}

// usualFor returns nil for the classes whose times vary too much to tell when a request is late.
func (s *statement) usualFor(class selector.Class, level frame.Consistency) *selector.Usual {
	switch {
	case class != selector.WeakRead && class != selector.StrongRead && class != selector.Write:
		return nil
	case level.IsWeak():
		return &s.usualWeak
	default:
		return &s.usualStrong
	}
}

func (s *statement) size() int { return len(s.text) + statementOverhead }

// statementCache holds statements by id, bounded in bytes. Reads take no lock. Eviction gives a
// statement in use a second chance; the client of an evicted one is asked to prepare it again.
type statementCache struct {
	byID  sync.Map
	limit int
	// Once both are set, a statement that is new here may be one that a client knows from before a change.
	hasEvicted, hasSeenChange atomic.Bool

	mu    sync.Mutex
	queue []string // ids, oldest first
	bytes int
}

func newStatementCache(limit int) *statementCache { return &statementCache{limit: limit} }

func (c *statementCache) get(v frame.Version, id []byte) *statement {
	var buf [32]byte
	s := c.peek(string(appendID(buf[:0], v, id)))
	if s != nil && !s.used.Load() {
		s.used.Store(true)
	}
	return s
}

func (c *statementCache) len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.queue)
}

func (c *statementCache) peek(id string) *statement {
	value, _ := c.byID.Load(id)
	s, _ := value.(*statement)
	return s
}

// add always keeps the new statement, so that its client's next EXECUTE finds it.
// It returns the statement's revision.
func (c *statementCache) add(s *statement) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	described := s.shape.Load()
	if old := c.peek(s.id); old != nil {
		return old.reshape(*described)
	}
	c.makeRoom(s.size())
	if c.hasEvicted.Load() && c.hasSeenChange.Load() {
		described.markersRevision = lastRevision.Inc()
	}
	c.queue = append(c.queue, s.id)
	c.bytes += s.size()
	c.byID.Store(s.id, s)
	return described.revision()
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
		c.hasEvicted.Store(true)
		c.bytes -= oldest.size()
	}
}
