package statement

import (
	"sync"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

const cacheBytes = 8 << 20

// cache holds statements by id, bounded in bytes. Reads take no lock. Eviction gives a
// statement in use a second chance; the client of an evicted one is asked to prepare it again.
type cache struct {
	byID  sync.Map
	limit int
	// Once both are set, a statement that is new here may be one that a client knows from before a change.
	hasEvicted, hasSeenChange atomic.Bool

	mu    sync.Mutex
	queue []string // ids, oldest first
	bytes int
}

func newCache(limit int) *cache { return &cache{limit: limit} }

func (c *cache) get(v frame.Version, id []byte) *prepared {
	var buf [32]byte
	s := c.peek(string(appendID(buf[:0], v, id)))
	if s != nil && !s.used.Load() {
		s.used.Store(true)
	}
	return s
}

func (c *cache) len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.queue)
}

func (c *cache) peek(id string) *prepared {
	value, _ := c.byID.Load(id)
	s, _ := value.(*prepared)
	return s
}

// add always keeps the new statement, so that its client's next EXECUTE finds it.
// It returns the statement's revision.
func (c *cache) add(s *prepared) int64 {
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

func (c *cache) makeRoom(size int) {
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
