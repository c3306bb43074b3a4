package quorum

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/keyvalue"
)

// configKey is the row of the table that holds its configuration.
var configKey = []byte("\x00manx/quorums")

// Store is a table on Cassandra. It is safe for concurrent use.
type Store interface {
	// Replicas returns how many replicas each key has, or 0 if that is not known.
	Replicas() int
	// Do runs a request. A read repairs as many replicas as it waits for before it returns, with the
	// original timestamp, and for a deleted key too. That is all there is to a write-back.
	Do(keyvalue.Request, Level) (keyvalue.Response, error)
	// Swap sets a key if it has the old value, which is nil if it must be absent.
	Swap(key, old, value []byte) (swapped bool, err error)
	// Scan reads some keys at ALL, starting at from, or at the first key if from is nil. It returns the
	// from for the next call, which is nil at the end of the table.
	Scan(from []byte) (next []byte, err error)
}

// Runtime is time and concurrency, so that the simulator can run the code that serves traffic.
type Runtime interface {
	Now() time.Time
	// Sleep waits, and reports false once the table should stop.
	Sleep(time.Duration) bool
	// Go runs a function concurrently.
	Go(func())
	// Float64 returns a random number from 0 to below 1.
	Float64() float64
}

// Options set up a table.
type Options struct {
	Name string
	// Adaptive makes the table report its workload and act on advice. Without it, the table still obeys
	// the stored configuration, which is what makes a mixed fleet safe.
	Adaptive bool
	// MinWrite is the least W that this sidecar uses. Zero means a majority.
	MinWrite int
	// Log must not be nil.
	Log *slog.Logger
}

// Table is a key-value store whose strong reads see every completed write, however its quorums change.
type Table struct {
	Options
	store   Store
	runtime Runtime

	lease  atomic.Pointer[lease]
	advice atomic.Pointer[Advice]
	// missed is a key for which a replica failed to answer. It is cleared once all replicas of it do.
	missed              atomic.Pointer[[]byte]
	writeBacks, repeats atomic.Uint64
	settled             settledKeys

	mu sync.Mutex
	// refusedAt is when a renewal last failed, and urgedAt when the one began that requests are waiting for.
	refusedAt, urgedAt time.Time
	meter              meter
	changes            []Change
	changed            uint64
}

// Open starts the table's background work, which ends when the runtime says so.
func Open(store Store, runtime Runtime, options Options) *Table {
	t := &Table{Options: options, store: store, runtime: runtime}
	t.lease.Store(noLease)
	for _, task := range []func(){t.keepLease, t.reconfigure, t.repair} {
		runtime.Go(task)
	}
	return t
}

// Do implements [keyvalue.Store].
func (t *Table) Do(op keyvalue.Request) (response keyvalue.Response, err error) {
	switch {
	case bytes.Equal(op.Key, configKey):
		return response, fmt.Errorf("%w: manx keeps the table's quorums under this key", keyvalue.ErrInvalid)
	case op.Verb == keyvalue.Get && op.Consistency == keyvalue.Weak:
		return t.store.Do(op, LocalOne)
	}
	id := idOf(op.Key)
	began := t.runtime.Now()
	if op.Verb == keyvalue.Get {
		response, err = t.read(id, op)
	} else {
		response, err = t.write(id, op)
	}
	if t.Adaptive && isAnswer(err) {
		took := t.runtime.Now().Sub(began)
		t.mu.Lock()
		defer t.mu.Unlock()
		t.meter.add(id, op, len(op.Value)+len(response.Value), took)
	}
	return response, err
}

func isAnswer(err error) bool { return err == nil || errors.Is(err, keyvalue.ErrNotFound) }

// read goes round until its quorum is enough under the lease that holds after the reply.
func (t *Table) read(id ID, op keyvalue.Request) (response keyvalue.Response, err error) {
	for have := 0; isAnswer(err); {
		l := t.validLease()
		q := l.quorumsOf(id)
		need := q.R
		isUnsettled := q.unsettledR > q.R && !t.settled.has(id, q.since)
		if isUnsettled {
			need = q.unsettledR
		}
		if have >= need {
			break
		}
		if have > 0 {
			t.repeats.Inc()
		}
		response, err = t.ask(op, need, l)
		have = need
		if isUnsettled && isAnswer(err) && have >= q.writeBack() {
			t.settled.add(id, l.Epoch)
		} else if isUnsettled {
			t.settled.want(id, op.Key)
		}
	}
	return response, err
}

// write sends the write once. If the lease that holds after the reply asks for more replicas, it is
// written back to them: sent again, it would have a new timestamp, and could undo a later one.
func (t *Table) write(id ID, op keyvalue.Request) (keyvalue.Response, error) {
	before := t.validLease()
	q := before.quorumsOf(id)
	have := max(q.W, t.minWrite(before.N))
	response, err := t.ask(op, have, before)
	if err != nil {
		return response, err
	}
	for l := t.validLease(); have < l.quorumsOf(id).W; l = t.validLease() {
		t.repeats.Inc()
		need := l.quorumsOf(id).W
		toFindWrite := before.N - have + 1
		if _, err := t.ask(keyvalue.Request{Key: op.Key}, max(need, toFindWrite), l); !isAnswer(err) {
			return response, fmt.Errorf("%w: it reached too few replicas for the quorums that hold now: %s",
				keyvalue.ErrUnknown, err.Error())
		}
		have = need
	}
	if q.unsettledR > q.R {
		t.settled.add(id, before.Epoch)
	}
	return response, nil
}

func (t *Table) minWrite(n int) int { return min(cmp.Or(t.MinWrite, everyReplica), majority(n)) }

// ask runs a request on count replicas. If that fails where a majority might not have, it notes the key as missed.
func (t *Table) ask(op keyvalue.Request, count int, l *lease) (keyvalue.Response, error) {
	response, err := t.store.Do(op, LevelOf(count, l.N))
	isUnavailable := errors.Is(err, keyvalue.ErrUnavailable) && !errors.Is(err, keyvalue.ErrBusy)
	isMiss := isUnavailable || errors.Is(err, keyvalue.ErrUnknown)
	if isMiss && count > majority(l.N) {
		t.missed.Store(new(op.Key))
	}
	return response, err
}

// Follow replaces the optimizer's advice. With nil, the table returns to majorities unless another
// sidecar still has some.
func (t *Table) Follow(advice *Advice) { t.advice.Store(advice) }
