// Package cores runs the process on as few cores as its load needs.
//
// With a second core at hand, Go wakes a thread to look for work each time a socket has some, which
// adds to the cost of a request; "bench/run governor" measures how much. One core serves tens of
// thousands of requests a second.
package cores

import (
	"context"
	"os"
	"runtime"
	"time"
)

const (
	period = 200 * time.Millisecond
	// The number of cores doubles when they are busier than this.
	busyShare = 0.7
	// It halves when half as many would have been no busier than calmShare, for calmPeriods in a row.
	calmShare   = 0.4
	calmPeriods = 25
)

// Govern adapts GOMAXPROCS until the context ends, unless the variable of that name is set.
func Govern(ctx context.Context) {
	g := governor{cores: 1, limit: runtime.GOMAXPROCS(0)}
	isFixed := os.Getenv("GOMAXPROCS") != ""
	canMeasure := cpuTime() > 0
	if g.limit == 1 || isFixed || !canMeasure {
		return
	}
	defer runtime.SetDefaultGOMAXPROCS()
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		runtime.GOMAXPROCS(g.cores)
		began := time.Now()
		usedBefore := cpuTime()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			used := cpuTime() - usedBefore
			g.observe(used.Seconds() / time.Since(began).Seconds())
		}
	}
}

// governor decides how many cores to use.
type governor struct {
	cores int
	limit int
	// calmFor counts the latest periods for which half the cores would have been enough.
	calmFor int
}

// observe adapts the number of cores to the load: how many cores' worth of time the last period used.
func (g *governor) observe(load float64) {
	fewer := (g.cores + 1) / 2
	g.calmFor++
	if load > calmShare*float64(fewer) {
		g.calmFor = 0
	}
	switch {
	case load > busyShare*float64(g.cores):
		g.cores = min(2*g.cores, g.limit)
	case g.calmFor >= calmPeriods:
		g.cores = fewer
		g.calmFor = 0
	}
}
