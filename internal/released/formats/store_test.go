package formats

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/quorum"
)

// open runs a table with adaptive quorums until the context ends.
func open(ctx context.Context, s *store) *quorum.Table {
	s.clock = clock{ctx.Done()}
	return quorum.Open(s, s.clock, quorum.Options{
		Name:     "cluster/keyspace.table",
		Adaptive: true,
		MinWrite: 1,
		Log:      slog.New(slog.DiscardHandler),
	})
}

// clock is a [quorum.Runtime] without randomness.
type clock struct{ done <-chan struct{} }

func (clock) Now() time.Time   { return time.Now() }
func (clock) Go(task func())   { go task() }
func (clock) Float64() float64 { return 0 }

func (c clock) Sleep(d time.Duration) bool {
	select {
	case <-c.done:
		return false
	case <-time.After(d):
		return true
	}
}

// store is a [quorum.Store] that keeps the configuration's row, and notes what is asked of it.
type store struct {
	clock clock

	mu         sync.Mutex
	key, value []byte
	written    [][]byte
	scans      []string
	// levels, unless it is nil, collects those of the requests for other keys.
	levels map[string][]quorum.Level
}

func (*store) Replicas() int { return replicas }

func (s *store) Do(request keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if bytes.Equal(request.Key, s.key) {
		return keyvalue.Response{Value: s.value}, nil
	}
	if s.levels != nil {
		key := string(request.Key)
		s.levels[key] = append(s.levels[key], level)
	}
	return keyvalue.Response{}, nil
}

func (s *store) Swap(key, old, value []byte) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !bytes.Equal(old, s.value) {
		return false, nil
	}
	s.key = key
	s.value = value
	s.written = append(s.written, value)
	return true, nil
}

// Scan goes through three stretches, so slowly that a sweep stores its place after each.
func (s *store) Scan(from []byte) ([]byte, error) {
	s.clock.Sleep(1500 * time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.scans = append(s.scans, string(from))
	next := map[string][]byte{"": []byte("first"), "first": []byte("second")}
	return next[string(from)], nil
}

func (s *store) takeLevels() map[string][]quorum.Level {
	s.mu.Lock()
	defer s.mu.Unlock()
	levels := s.levels
	s.levels = nil
	return levels
}

func (s *store) hasWritten() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.written) > 0
}
