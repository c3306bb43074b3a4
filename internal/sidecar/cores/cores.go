// Package cores runs the process on as few cores as its load needs.
//
// With a second core at hand, Go wakes a thread to look for work each time a socket has some, which
// adds a tenth or more to the cost of a request. One core serves tens of thousands a second.
package cores

import (
	"context"
	"os"
	"runtime"
	"time"
)

const (
	period = 200 * time.Millisecond
	// The number doubles when the cores in use are this busy, and halves when half as many would
	// have been no busier than calm for calmPeriods.
	busy, calm  = 0.7, 0.4
	calmPeriods = 25
)

// Govern adapts GOMAXPROCS until the context ends, unless the variable of that name is set.
func Govern(ctx context.Context) {
	g := governor{cores: 1, limit: runtime.GOMAXPROCS(0)}
	if g.limit == 1 || cpuTime() == 0 || os.Getenv("GOMAXPROCS") != "" {
		return
	}
	defer runtime.SetDefaultGOMAXPROCS()
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		runtime.GOMAXPROCS(g.cores)
		began := time.Now()
		used := cpuTime()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			g.observe((cpuTime() - used).Seconds() / time.Since(began).Seconds())
		}
	}
}

type governor struct{ cores, limit, calmFor int }

// observe takes how many cores' worth of time the last period used.
func (g *governor) observe(load float64) {
	fewer := (g.cores + 1) / 2
	g.calmFor++
	if load > calm*float64(fewer) {
		g.calmFor = 0
	}
	switch {
	case load > busy*float64(g.cores):
		g.cores = min(2*g.cores, g.limit)
	case g.calmFor >= calmPeriods:
		g.cores = fewer
		g.calmFor = 0
	}
}
