package kv_test

import (
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/support/httpapi"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/memory"
	"github.com/manx-proxy/manx/proxy/kv"
)

const (
	get      = "GET /v1/kv/k"
	put      = "PUT /v1/kv/k"
	maxValue = 1 << 20
)

// register is a store of one key, which is absent at version zero.
type register struct {
	// before, if set, sees each request first.
	before func(keyvalue.Request)

	mu      sync.Mutex
	version keyvalue.Version
	value   []byte
}

func (r *register) Do(request keyvalue.Request) (keyvalue.Response, error) {
	if r.before != nil {
		r.before(request)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	isAbsent := r.version == 0
	switch {
	case request.Verb == keyvalue.Get && isAbsent:
		return keyvalue.Response{}, keyvalue.ErrNotFound
	case request.Require > 0 && request.Require != r.version,
		request.Require == keyvalue.MustExist && isAbsent,
		request.Require == keyvalue.MustBeAbsent && !isAbsent:
		return keyvalue.Response{}, keyvalue.ErrMismatch
	case request.Verb == keyvalue.Get:
		return keyvalue.Response{Value: r.value, Version: r.version}, nil
	}
	r.version++
	r.value = request.Value
	return keyvalue.Response{Version: r.version}, nil
}

func (r *register) current() keyvalue.Version {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.version
}

// port is the front as a sidecar serves it, with a budget for three of the largest PUTs.
type port struct {
	t       *testing.T
	address string
	budget  *memory.Budget
}

func serve(t *testing.T, store keyvalue.Store, memoryWait time.Duration) *port {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	p := &port{t: t, address: listener.Addr().String(), budget: memory.NewBudget(8 * maxValue)}
	handler := kv.NewHandler(kv.Config{
		Store:        store,
		Consistency:  keyvalue.Weak,
		MaxValueSize: maxValue,
		Memory:       p.budget,
		MemoryWait:   memoryWait,
	})
	limits := httpapi.Limits{Body: maxValue, StreamsBody: true, Shutdown: time.Second}
	t.Cleanup(httpapi.Serve(listener, limits, slog.New(slog.DiscardHandler), handler))
	return p
}

// send sends a text on a new connection.
func (p *port) send(text string) *cqltest.HTTPConn {
	p.t.Helper()
	return cqltest.DialHTTP(p.t, p.address).Send(text)
}

func (p *port) await(held, waiting int) {
	p.t.Helper()
	cqltest.Eventually(p.t, "the budget is as it should be", func() bool {
		stats := p.budget.Stats()
		return stats.Held == held && stats.Waiting == waiting
	})
}
