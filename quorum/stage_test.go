package quorum

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
)

// stage is the store and the runtime of a table without background work, so that a test decides what happens when.
type stage struct {
	t     *testing.T
	table *Table

	now      time.Time
	tasks    []func()
	replicas int
	stored   []byte
	// configErr fails the reads of the configuration, readErr those of other keys, and scanErr the scans.
	configErr, readErr, scanErr error
	// duringRequest and duringRenewal each run once, before the store's next reply of that kind arrives.
	duringRequest, duringRenewal func()
	asked                        []string
}

var (
	theKey = []byte("k")
	get    = keyvalue.Request{Verb: keyvalue.Get, Key: theKey, Consistency: keyvalue.Strong}
	put    = keyvalue.Request{Verb: keyvalue.Put, Key: theKey}
)

// settledAt returns a configuration of three replicas whose keys owe nothing to an earlier one.
func settledAt(p Pair) config {
	return config{Format: format, Epoch: 2, Version: 2, N: 3, Tail: rule{Pair: p, LeastW: p.W}}
}

// changedTo returns the configuration after both phases of a change.
func (c config) changedTo(p Pair) config {
	c.Epoch++
	c = c.begin(Plan{Tail: p}, "").finish()
	c.Epoch++
	return c
}

// newStage returns a table that has just taken a lease on the configuration.
func newStage(t *testing.T, c config) *stage {
	s := &stage{t: t, now: time.Now(), replicas: c.N}
	options := Options{Adaptive: true, MinWrite: 1, Log: slog.New(slog.DiscardHandler)}
	s.table = &Table{Options: options, store: s, runtime: s}
	s.table.lease.Store(noLease)
	s.store(c)
	s.table.renew()
	return s
}

func (s *stage) store(c config) { s.stored, _ = json.Marshal(c) }

// pauseWhileChangedTo stands for a sidecar that sleeps through its lease, while the others change the quorums.
func (s *stage) pauseWhileChangedTo(p Pair) {
	s.Sleep(expiry(leaseTime))
	s.store(s.table.lease.Load().changedTo(p))
}

// pass lets time go by, with the lease renewed at its end.
func (s *stage) pass(d time.Duration) {
	s.Sleep(d)
	s.table.renew()
}

// expect runs a request, which must succeed by asking the store for just what is wanted.
func (s *stage) expect(request keyvalue.Request, want string) {
	s.t.Helper()
	s.asked = nil
	_, err := s.table.Do(request)
	if got := strings.Join(s.asked, ", "); err != nil || got != want {
		s.t.Errorf("the store was asked %q, want %q; the error is %v", got, want, err)
	}
}

// step takes the step that is due, and returns the configuration that is stored then, and whether it is a new one.
func (s *stage) step() (_ config, isNew bool) {
	l := s.table.lease.Load()
	if due := s.table.dueStep(l, 0); due != nil {
		isNew = s.table.take(due, l) != 0
	}
	c, err := parseConfig(s.stored, s.replicas)
	if err != nil {
		s.t.Fatal(err)
	}
	return c, isNew
}

func runOnce(hook *func()) {
	if run := *hook; run != nil {
		*hook = nil
		run()
	}
}

func (s *stage) Replicas() int               { return s.replicas }
func (s *stage) Scan([]byte) ([]byte, error) { return nil, s.scanErr }

func (s *stage) Do(request keyvalue.Request, level Level) (keyvalue.Response, error) {
	if bytes.Equal(request.Key, configKey) {
		if level != Majority {
			s.t.Errorf("the configuration is read at %s, which may miss its last change", level)
		}
		defer runOnce(&s.duringRenewal)
		return keyvalue.Response{Value: s.stored}, s.configErr
	}
	defer runOnce(&s.duringRequest)
	if request.Verb == keyvalue.Get {
		s.asked = append(s.asked, fmt.Sprint("read ", level))
		return keyvalue.Response{}, s.readErr
	}
	s.asked = append(s.asked, fmt.Sprint("write ", level))
	return keyvalue.Response{}, nil
}

func (s *stage) Swap(_, old, value []byte) (swapped bool, err error) {
	if !bytes.Equal(s.stored, old) {
		return false, nil
	}
	s.stored = value
	return true, nil
}

func (s *stage) Now() time.Time   { return s.now }
func (s *stage) Float64() float64 { return 0 }
func (s *stage) Go(task func())   { s.tasks = append(s.tasks, task) }

// Sleep runs the tasks that wait, and moves the clock on.
func (s *stage) Sleep(d time.Duration) bool {
	tasks := s.tasks
	s.tasks = nil
	for _, task := range tasks {
		task()
	}
	s.now = s.now.Add(d)
	return true
}
