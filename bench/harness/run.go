package harness

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/prometheus/procfs"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/internal/child"
)

// Run carries out a plan. If it fails or is interrupted, it still returns the cases that were finished.
func Run(ctx context.Context, plan *Plan, progress io.Writer) (report Report, err error) {
	s, err := newStage(ctx, plan, plan.Cassandra.Options(progress))
	if err != nil {
		return nil, err
	}
	defer s.close()
	for _, fault := range plan.Faults {
		for _, workload := range plan.Workloads {
			c, err := s.runCase(ctx, workload, fault)
			if err != nil {
				return report, err
			}
			report = append(report, c)
		}
	}
	return report, nil
}

// runCase gives the targets their turns. Each round starts with another, so that a drift favours none.
func (s *stage) runCase(ctx context.Context, name, fault string) (Case, error) {
	l, err := parseLevel(s.plan.Consistency)
	if err != nil {
		return Case{}, err
	}
	turns := make([][]turn, len(s.targets))
	for round := range s.plan.Rounds {
		w := workload{dataset: s.rows, writeShare: writeShares[name], level: l, seed: s.plan.Seed<<16 + uint64(round)}
		for place := range s.targets {
			i := (place + round) % len(s.targets)
			label := fmt.Sprintf("%s, fault %s, round %d of %d, %s", name, fault, round+1, s.plan.Rounds, s.targets[i].name)
			t, err := s.runTurn(ctx, s.targets[i], w, fault, label)
			if err != nil {
				return Case{}, err
			}
			turns[i] = append(turns[i], t)
		}
	}
	c := Case{Cluster: s.description(), Load: s.plan.describeLoad(), Workload: name, Fault: fault}
	for i, t := range s.targets {
		c.Outcomes = append(c.Outcomes, summarize(t.name, turns[i]))
	}
	return c, nil
}

// turn is the record of one target in one round, or the sum of several.
type turn struct {
	*load.Result
	proxyCPU, ownCPU time.Duration
	// stolen is CPU time that the host gave to other virtual machines.
	stolen   time.Duration
	resident int
	// sent and arrived count reads at the clients and at the nodes. They are zero if that is not known.
	sent, arrived int
}

func (s *stage) runTurn(ctx context.Context, target target, w workload, fault, label string) (t turn, err error) {
	f, err := s.openFleet(ctx, target, s.plan.Clients)
	if err != nil {
		return t, err
	}
	defer f.close()
	warmUp := w
	warmUp.seed = ^w.seed
	s.offer(ctx, s.plan.WarmUp, warmUp.on(f.clients...))

	// A killed node forgets its count.
	countsReads, readsBefore := s.lab != nil && !target.isAddress() && fault != "kill", 0
	if countsReads {
		if readsBefore, err = s.lab.reads(); err != nil {
			return t, err
		}
	}
	mend := func() error { return nil }
	if s.lab != nil {
		mend = s.lab.inflict(ctx, fault, s.plan.Duration)
	}
	w.reads = new(atomic.Int64)
	t = s.measure(ctx, f, w, label)
	if err = cmp.Or(mend(), ctx.Err()); err == nil && countsReads {
		t.arrived, err = s.lab.reads()
		t.sent, t.arrived = int(w.reads.Load()), t.arrived-readsBefore
	}
	return t, err
}

func (s *stage) measure(ctx context.Context, f *fleet, w workload, label string) turn {
	op, live := w.on(f.clients...), startMeter(s.progress, label)
	proxyBefore, ownBefore, stolenBefore := f.cpuTime(), child.CPUTime(os.Getpid()), stolenTime()
	result := s.offer(ctx, s.plan.Duration, func(ctx context.Context, i int) error { return live.count(op(ctx, i)) })
	t := turn{Result: result, proxyCPU: f.cpuTime() - proxyBefore, ownCPU: child.CPUTime(os.Getpid()) - ownBefore, resident: f.peakResident()}
	t.stolen = stolenTime() - stolenBefore
	live.stop(result)
	return t
}

// stolenTime is zero where it cannot be told.
func stolenTime() time.Duration {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return 0
	}
	stat, _ := proc.Stat()
	return time.Duration(stat.CPUTotal.Steal * float64(time.Second))
}

func (s *stage) offer(ctx context.Context, duration time.Duration, op load.Operation) *load.Result {
	if s.plan.Workers > 0 {
		return load.ClosedLoop(ctx, s.plan.Workers, duration, op)
	}
	return load.OpenLoop(ctx, s.plan.Rate, duration, op)
}
