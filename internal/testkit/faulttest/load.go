package faulttest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

const (
	readKeys = 50
	// Each client starts so many requests a second of each kind, however the earlier ones fare.
	readsPerSecond, writesPerSecond = 50, 10
)

// client is a connection with its statements.
type client struct {
	*conn
	read, write, readCounter, add cqltest.Prepared
}

// change is a write to a key of its own.
type change struct {
	key       []byte
	isCounter bool
	err       *frame.Error
}

type load struct {
	t       *testing.T
	clients []*client
	next    atomic.Int64

	mu      sync.Mutex
	changes []change
	reads   int
	slowest time.Duration
}

func valueOf(key []byte) []byte { return bytes.Repeat(key, 8) }

func readKey(n int64) []byte { return fmt.Append(nil, "read ", n%readKeys) }

func newLoad(t *testing.T, stage *Stage) *load {
	l := &load{t: t}
	for _, version := range []frame.Version{frame.V4, frame.V5} {
		c := cqltest.Connect(t, stage.Sidecar.Address, cqltest.On(version))
		c.Must(c.Query("USE " + stage.Keyspace))
		prepared := &client{
			read:        c.Prepare("SELECT value FROM items WHERE key = ?"),
			write:       c.Prepare("INSERT INTO items (key, value) VALUES (?, ?)"),
			readCounter: c.Prepare("SELECT n FROM counters WHERE key = ?"),
			add:         c.Prepare("UPDATE counters SET n = n + 1 WHERE key = ?"),
		}
		for n := range int64(readKeys) {
			c.Must(prepared.write(frame.All, readKey(n), valueOf(readKey(n))))
		}
		prepared.conn = share(t, c)
		l.clients = append(l.clients, prepared)
	}
	return l
}

// runDuring keeps up the load while do runs, and returns once every request has ended.
func (l *load) runDuring(do func()) {
	ctx, stop := context.WithCancel(l.t.Context())
	var working sync.WaitGroup
	defer working.Wait()
	defer stop()
	l.start(ctx, &working)
	do()
}

func (l *load) start(ctx context.Context, working *sync.WaitGroup) {
	repeat := func(perSecond time.Duration, do func()) {
		ticker := time.NewTicker(time.Second / perSecond)
		defer ticker.Stop()
		for ctx.Err() == nil {
			working.Go(do)
			<-ticker.C
		}
	}
	for _, c := range l.clients {
		working.Go(func() { repeat(readsPerSecond, func() { l.weakRead(c) }) })
		working.Go(func() { repeat(writesPerSecond, func() { l.change(c, false) }) })
		working.Go(func() { repeat(writesPerSecond, func() { l.change(c, true) }) })
	}
}

func (l *load) weakRead(c *client) {
	key := readKey(l.next.Inc())
	began := time.Now()
	got, err := cell(c.ask(c.read(frame.One, key)))
	took := time.Since(began)
	if err != nil || took >= time.Second || !bytes.Equal(got, valueOf(key)) {
		l.t.Errorf("a weak read of %q gave %q and %v after %v", key, got, err, took)
	}
	if took > 250*time.Millisecond {
		l.t.Logf("a weak read at %s took %v", began.Format("04:05.000"), took)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reads++
	l.slowest = max(l.slowest, took)
}

func (l *load) change(c *client, isCounter bool) {
	key := fmt.Append(nil, "change ", l.next.Inc())
	request := c.write(frame.Quorum, key, valueOf(key))
	if isCounter {
		request = c.add(frame.Quorum, key)
	}
	reply := c.ask(request)
	if kind, _ := reply.Result(); kind != frame.Void && reply.Err() == nil {
		l.t.Errorf("a write got another request's reply: %q", reply)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.changes = append(l.changes, change{key: key, isCounter: isCounter, err: reply.Err()})
}

// cell returns the only value of a result, or nil if it has no row.
func cell(reply frame.Frame) ([]byte, error) {
	rows, err := frame.ParseRows(reply)
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	return rows[0][0], nil
}

// check reads back every change, once all nodes are well again.
func (l *load) check() {
	c := l.clients[0]
	acknowledged := 0
	for _, change := range l.changes {
		request := c.read(frame.All, change.key)
		once := valueOf(change.key)
		if change.isCounter {
			request = c.readCounter(frame.All, change.key)
			once = binary.BigEndian.AppendUint64(nil, 1)
		}
		var got []byte
		cqltest.Eventually(l.t, "all replicas answer", func() bool {
			var err error
			got, err = cell(c.ask(request))
			return err == nil
		})
		switch {
		case got != nil && !bytes.Equal(got, once):
			l.t.Errorf("%q, written once, holds %q", change.key, got)
		case got == nil && change.err == nil:
			l.t.Errorf("%q was acknowledged and is lost", change.key)
		case got != nil && change.err != nil && isDisowned(change.err):
			l.t.Errorf("%q was applied, and its client was told %q", change.key, change.err)
		case change.err == nil:
			acknowledged++
		}
	}
	if acknowledged < len(l.changes)/2 {
		l.t.Error("too few writes succeeded to show anything")
	}
	l.t.Logf("%d weak reads, the slowest in %v; %d of %d writes acknowledged",
		l.reads, l.slowest, acknowledged, len(l.changes))
}

// isDisowned reports whether the sidecar has said that nothing was applied.
func isDisowned(err *frame.Error) bool {
	return strings.HasPrefix(err.Message, "manx:") && err.Code != frame.WriteTimeout
}
