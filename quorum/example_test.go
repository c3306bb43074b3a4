package quorum_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/quorum"
)

// mapStore is a [quorum.Store] whose three replicas always agree. A real one passes the level to its database.
type mapStore struct {
	mu     sync.Mutex
	values map[string][]byte
}

func (s *mapStore) Replicas() int { return 3 }

func (s *mapStore) Do(request keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := string(request.Key)
	if key == "greeting" { // the table also reads keys of its own
		fmt.Println("the store waits for", level)
	}
	switch request.Verb {
	case keyvalue.Put:
		s.values[key] = request.Value
	case keyvalue.Delete:
		delete(s.values, key)
	case keyvalue.Get:
		value, exists := s.values[key]
		if !exists {
			return keyvalue.Response{}, keyvalue.ErrNotFound
		}
		return keyvalue.Response{Value: value}, nil
	}
	return keyvalue.Response{}, nil
}

func (s *mapStore) Swap(key, old, value []byte) (swapped bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !bytes.Equal(s.values[string(key)], old) {
		return false, nil
	}
	s.values[string(key)] = value
	return true, nil
}

// Scan is at the end at once, since replicas that agree need no repair.
func (s *mapStore) Scan([]byte) (next []byte, err error) { return nil, nil }

// realTime is a [quorum.Runtime] that stops the table when its context ends.
type realTime struct{ ctx context.Context }

func (realTime) Now() time.Time   { return time.Now() }
func (realTime) Go(task func())   { go task() }
func (realTime) Float64() float64 { return rand.Float64() }

func (r realTime) Sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-r.ctx.Done():
		return false
	}
}

// A table picks the level of each request, and starts with majorities. To tune it, pass each
// [quorum.Table.Report] to a [quorum.Tuner], and the tuner's advice to [quorum.Table.Follow].
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	store := &mapStore{values: map[string][]byte{}}
	table := quorum.Open(store, realTime{ctx}, quorum.Options{Name: "kv", Adaptive: true, Log: slog.Default()})

	key := []byte("greeting")
	for _, request := range []keyvalue.Request{
		{Verb: keyvalue.Put, Key: key, Value: []byte("hello")},
		{Verb: keyvalue.Get, Key: key, Consistency: keyvalue.Strong},
		{Verb: keyvalue.Get, Key: key, Consistency: keyvalue.Weak},
	} {
		if _, err := table.Do(request); err != nil {
			log.Print(err)
		}
	}
	report := table.Report()
	fmt.Printf("%v strong read and %v write, with (R,W) = %v\n", report.Reads, report.Writes, report.Plan.Tail)
	// Output:
	// the store waits for QUORUM
	// the store waits for QUORUM
	// the store waits for LOCAL_ONE
	// 1 strong read and 1 write, with (R,W) = (2,2)
}
