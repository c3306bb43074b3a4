package cql

import (
	"sync"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/proxy"
)

// Before protocol v5, a driver decodes rows by the columns that it was told when it prepared the
// statement. After an ALTER, only an Unprepared error makes it ask again; a sidecar that quietly
// prepared the statement for it would have it read values from the wrong columns.
//
// So a statement has a revision, which rises whenever its columns may have changed, and a client
// runs a revised statement only after preparing that revision itself. Three things raise it:
// a schema event, a PREPARE that is answered differently, and rows with another number of columns.

// maxRevisionsKnown bounds what is kept for one client. Forgetting only costs it a PREPARE.
const maxRevisionsKnown = 10_000

// revisionsKnown holds the revised statements that a client has prepared.
type revisionsKnown struct {
	mu   sync.Mutex
	byID map[string]int64
}

func (k *revisionsKnown) learn(s *statement, revision int64) {
	if revision == 0 {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.byID == nil || len(k.byID) >= maxRevisionsKnown {
		k.byID = map[string]int64{}
	}
	k.byID[s.id] = revision
}

func (k *revisionsKnown) isCurrent(s *statement) bool {
	revision := s.revision.Load()
	if revision == 0 {
		return true
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.byID[s.id] == revision
}

// lastRevision makes each revision unique, also among statements that are evicted and come back.
var lastRevision atomic.Int64

// revise reports false on v5, where each reply itself tells the client of changed columns.
func (s *statement) revise() bool {
	if s.version >= frame.V5 {
		return false
	}
	s.revision.Store(lastRevision.Inc())
	return true
}

// reviseFor revises the statements that a schema change may affect.
func (c *statementCache) reviseFor(change frame.SchemaChanged) {
	isTable := change.Target == "TABLE"
	if change.Change == "CREATED" || change.Target == "KEYSPACE" && change.Change == "UPDATED" {
		return
	}
	c.hasSeenChange.Store(true)
	for _, value := range c.byID.Range {
		if s := value.(*statement); s.Keyspace == change.Keyspace && (!isTable || s.Table == change.Name) {
			s.revise()
		}
	}
}

// askToPrepare ends an attempt by sending the client back to prepare the statement.
func (s *statement) askToPrepare() proxy.Result {
	return proxy.Result{Outcome: proxy.Rejected, Reply: frame.NewUnprepared([]byte(s.id[1:])).Frame(s.version)}
}

// misfits reports whether a client would decode the reply by the wrong columns.
func (s *statement) misfits(reply frame.Frame) bool {
	columns, undescribed := reply.UndescribedColumns()
	return undescribed && columns != s.columns && s.revise()
}
