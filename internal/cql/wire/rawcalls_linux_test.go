package wire_test

import (
	"runtime"
	"testing"

	"github.com/manx-proxy/manx/internal/cql/wire"
	"github.com/manx-proxy/manx/internal/testkit/relaycost"
)

func TestMain(m *testing.M) { relaycost.Main(m) }

// BenchmarkRawCalls shows what the raw system calls save a quiet relay, against net.Conn's Read and Write.
// A quiet sidecar runs on one core, unless GOMAXPROCS is set.
func BenchmarkRawCalls(b *testing.B) {
	b.Run("one-core", func(b *testing.B) { compareCalls(b, 1) })
	b.Run("all-cores", func(b *testing.B) { compareCalls(b, runtime.NumCPU()) })
}

func compareCalls(b *testing.B, cores int) {
	useCores := func(b *testing.B) {
		before := runtime.GOMAXPROCS(cores)
		b.Cleanup(func() { runtime.GOMAXPROCS(before) })
	}
	relaycost.Compare(b,
		relaycost.Variant{Name: "ordinary", SetUp: useCores, Adapt: wire.UseOrdinaryCalls},
		relaycost.Variant{Name: "raw", SetUp: useCores})
}
