package integration

import (
	"context"
	"errors"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/bench/etcdlab"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// access is a write of a value to a key, or a read of it.
type access struct {
	key, value string
	isWrite    bool
}

var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			key := op.Input.(access).key
			byKey[key] = append(byKey[key], op)
		}
		for _, part := range byKey {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.isWrite || a.value == state, a.value
	},
}

// history records what clients of several sidecars do and see.
type history struct {
	began          time.Time
	served, failed atomic.Int64
	mu             sync.Mutex
	operations     []porcupine.Operation
	// readsFailed counts the strong ones.
	readsFailed, weakReadsFailed atomic.Int64
}

// ending is what a client knows of an access.
type ending int

const (
	served ending = iota
	refused
	unknown
)

// record makes an access, whose value is replaced by what was read.
func (h *history) record(a access, do func(*access) ending) {
	op := porcupine.Operation{Call: int64(time.Since(h.began))}
	end := do(&a)
	op.Return = int64(time.Since(h.began))
	if end != served {
		h.failed.Inc()
	}
	switch {
	case end != served && !a.isWrite:
		h.readsFailed.Inc()
		return
	case end == refused:
		return // such a write must leave no trace
	case end == unknown:
		op.Return = math.MaxInt64 // it may take effect at any later time
	}
	h.served.Inc()
	h.mu.Lock()
	defer h.mu.Unlock()
	op.Input = a
	h.operations = append(h.operations, op)
}

func overHTTP(sidecar *etcdlab.Service) func(*access) ending {
	return func(a *access) ending {
		method := "GET"
		if a.isWrite {
			method = "PUT"
		}
		response, err := sidecar.Do(method, "/v1/kv/"+a.key, a.value)
		status := response.StatusCode()
		switch {
		case err != nil || status == 504:
			return unknown
		case status == 200:
			a.value = string(response.Body())
		case status == 404:
			a.value = ""
		case status != 204:
			return refused
		}
		return served
	}
}

func overGRPC(client *clientv3.Client) func(*access) ending {
	return func(a *access) ending {
		ctx, cancel := context.WithTimeout(client.Ctx(), cqltest.Patience)
		defer cancel()
		op := clientv3.OpGet(a.key)
		if a.isWrite {
			op = clientv3.OpPut(a.key, a.value)
		}
		response, err := client.Do(ctx, op)
		switch {
		case errors.Is(err, rpctypes.ErrNoLeader), errors.Is(err, rpctypes.ErrTooManyRequests):
			return refused
		case err != nil:
			return unknown
		case a.isWrite:
		case len(response.Get().Kvs) == 0:
			a.value = ""
		default:
			a.value = string(response.Get().Kvs[0].Value)
		}
		return served
	}
}

func (h *history) checkLinearizable(t *testing.T) {
	if result := porcupine.CheckOperationsTimeout(registers, h.operations, cqltest.Patience); result != porcupine.Ok {
		t.Errorf("a history of %d operations is %s", len(h.operations), result)
	}
	t.Logf("%d operations; %d failed", len(h.operations), h.failed.Load())
}
