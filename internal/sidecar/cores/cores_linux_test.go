package cores

import (
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/manx-proxy/manx/internal/testkit/relaycost"
)

func TestMain(m *testing.M) { relaycost.Main(m) }

// BenchmarkGovernor shows what Govern saves a quiet relay, after the cost of its own ticker.
func BenchmarkGovernor(b *testing.B) {
	if runtime.GOMAXPROCS(0) == 1 || os.Getenv("GOMAXPROCS") != "" {
		b.Skip("the governor does nothing on one core, or with GOMAXPROCS set")
	}
	relaycost.Compare(b,
		relaycost.Variant{Name: "ungoverned"},
		relaycost.Variant{Name: "governed", SetUp: startGovernor})
}

func startGovernor(b *testing.B) {
	before := runtime.GOMAXPROCS(0)
	ctx := b.Context()
	var governing sync.WaitGroup
	governing.Go(func() { Govern(ctx) })
	b.Cleanup(func() {
		governing.Wait()
		runtime.GOMAXPROCS(before)
	})
}
