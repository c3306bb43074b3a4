package etcd

import (
	"testing"
	"time"

	"github.com/manx-proxy/manx/memory"
)

func TestReadStopsWaitingForMemoryOnceItsClientHasLeft(t *testing.T) {
	budget := memory.NewBudget(1 << 20)
	budget.Force(1 << 20)
	c := &Cluster{config: Config{Memory: budget, RequestTimeout: time.Hour}}
	if c.takeRoom(t.Context(), 1, func() bool { return true }) {
		t.Error("it has got room in a full budget")
	}
	if stats := budget.Stats(); stats.Held != 1<<20 || stats.Waiting != 0 {
		t.Errorf("it has left %+v", stats)
	}
}
