//go:build linux

// Package relaycost measures what a quiet relay costs in CPU time, for benchmarks that compare two ways to run it.
//
// The benchmark's process only relays frames over loopback TCP. The client that paces the requests and the
// server that echoes them run in a second process, so their time is not counted.
package relaycost

import (
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/cql/wire"
)

const (
	// warmUpRequests are relayed before the measurement, so that buffers and threads exist by then.
	warmUpRequests = 100
	// framesPerRequest counts the request and its echo.
	framesPerRequest = 2
)

// Variant is one way to run the relay.
type Variant struct {
	// Name is that of its sub-benchmark.
	Name string
	// SetUp, if set, runs before each measurement. It undoes its changes with b.Cleanup.
	SetUp func(b *testing.B)
	// Adapt, if set, changes each of the relay's two connections before its first frame.
	Adapt func(*wire.Conn)
}

// Compare runs a sub-benchmark for each variant. One operation is a request and its echo. The metrics are:
//   - cpu-ns/frame: the user and system time of the whole process, for each frame relayed
//   - sleeps/frame: how often one of its threads went to sleep, and so had to be woken
//   - cpu-ratio, for with alone: its CPU time divided by that of the last run of without
//
// The package's TestMain must call [Main].
func Compare(b *testing.B, without, with Variant) {
	var baseline float64
	b.Run(without.Name, func(b *testing.B) {
		baseline = measure(b, without)
	})
	b.Run(with.Name, func(b *testing.B) {
		cost := measure(b, with)
		if baseline > 0 { // -bench may have left the other variant out
			b.ReportMetric(cost/baseline, "cpu-ratio")
		}
	})
}

// measure relays b.N requests, reports the metrics, and returns the CPU time for each frame in nanoseconds.
func measure(b *testing.B, v Variant) float64 {
	if v.SetUp != nil {
		v.SetUp(b)
	}
	peers := startPeers(b)
	startRelay(b, peers.client, peers.server, v.Adapt)
	peers.exchange(b, warmUpRequests)

	b.ResetTimer()
	before := readUsage(b)
	peers.exchange(b, b.N)
	after := readUsage(b)
	b.StopTimer()

	frames := float64(framesPerRequest * b.N)
	cost := float64(after.cpu-before.cpu) / frames
	b.ReportMetric(cost, "cpu-ns/frame")
	b.ReportMetric(float64(after.sleeps-before.sleeps)/frames, "sleeps/frame")
	b.ReportMetric(0, "ns/op") // hides the wall time, which is only the pace
	return cost
}

// startRelay passes frames both ways, with a reading goroutine for each connection as in the sidecar.
func startRelay(b *testing.B, client, server net.Conn, adapt func(*wire.Conn)) {
	limits := wire.Limits{Body: frame.MaxBody, Backlog: frame.MaxBody, Stall: time.Minute}
	front := wire.NewConn(client, limits)
	back := wire.NewConn(server, limits)
	if adapt != nil {
		adapt(front)
		adapt(back)
	}
	var relaying sync.WaitGroup
	relaying.Go(func() { forward(front, back) })
	relaying.Go(func() { forward(back, front) })
	b.Cleanup(func() {
		front.Close()
		back.Close()
		relaying.Wait()
	})
}

// forward sends on each frame that it reads, and closes the destination when the source ends.
func forward(from, to *wire.Conn) {
	defer to.Close()
	for {
		f, err := from.Next()
		if err != nil {
			return
		}
		to.Send(f, f.Stream(), from.Batch())
	}
}

// usage is what this process has used so far, without its children.
type usage struct {
	cpu    time.Duration
	sleeps int
}

func readUsage(b *testing.B) usage {
	var used syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &used); err != nil {
		b.Fatal(err)
	}
	return usage{cpu: time.Duration(used.Utime.Nano() + used.Stime.Nano()), sleeps: int(used.Nvcsw)}
}
