package demo

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/manx-proxy/manx/bench/load"
)

// Etcd shows a slow replica being avoided, and then the leader following the load from region to
// region. With keep, it stays up afterwards until the context ends.
func Etcd(ctx context.Context, keep bool, out io.Writer) error {
	fmt.Fprintf(out, "Starting etcd, with a member and a sidecar in each of %s.\n", strings.Join(regionNames, ", "))
	fmt.Fprintln(out, "The links between them are delayed by the round trips that Vitor Enes measured on AWS in 2020.")
	r, err := startRegions(ctx, "--move-leaders")
	if err != nil {
		return err
	}
	defer r.close()
	s := &show{regions: r, out: out}
	s.slowReplica(ctx)
	if err := s.movingLoad(ctx); err != nil {
		return err
	}
	if s.failed > 0 {
		return fmt.Errorf("%d requests failed, the first with: %w", s.failed, s.firstErr)
	}
	fmt.Fprintf(out, "\nAll %d requests succeeded.\n", s.requests)
	if keep {
		s.printHints()
		<-ctx.Done()
	}
	return nil
}

// show runs the scenes of the demo, and counts their requests.
type show struct {
	*regions
	out              io.Writer
	requests, failed int
	firstErr         error
}

func (s *show) count(results ...*load.Result) {
	for _, result := range results {
		failed, err := result.Failures()
		s.requests += result.Count()
		s.failed += failed
		if s.firstErr == nil {
			s.firstErr = err
		}
	}
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func (s *show) slowReplica(ctx context.Context) {
	const slowness = 300 * time.Millisecond
	fmt.Fprintf(s.out, "\n1. Weak reads in %s\n\n", regionNames[0])
	for _, phase := range []struct {
		name     string
		slowness time.Duration
	}{
		{name: "all is well"},
		{name: fmt.Sprint("its own member takes ", slowness), slowness: slowness},
		{name: "that member has recovered"},
	} {
		s.cluster.Members[0].Slowness.Store(phase.slowness)
		result, near := s.weakReads(ctx, 4*time.Second)
		s.count(result)
		fmt.Fprintf(s.out, "   %-28s median %5.1f ms   %3.0f%% answered by that member\n",
			phase.name, milliseconds(result.Percentile(50)), 100*near)
	}
}

// measure loads the busy region and prints the mean latency, with the prediction if that region leads.
func (s *show) measure(ctx context.Context, busy int) error {
	leader := s.cluster.Leader()
	result := s.strongLoad(ctx, busy, 3*time.Second)
	predicted, err := s.predicted()
	s.count(result)
	if err != nil || leader == nil {
		return err
	}
	mean := milliseconds(result.Mean())
	fmt.Fprintf(s.out, "   load in %s, leader in %s   mean %5.1f ms", regionNames[busy], leader.Region, mean)
	if leader == s.cluster.Members[busy] {
		fmt.Fprintf(s.out, "   predicted %5.1f ms", predicted)
	}
	fmt.Fprintln(s.out)
	return nil
}

func (s *show) movingLoad(ctx context.Context) error {
	fmt.Fprintf(s.out, "\n2. Writes and strong reads, eight in ten from one region\n\n")
	s.count(s.strongLoad(ctx, 0, 4*time.Second)) // until the optimizer has forgotten the weak reads
	if err := s.measure(ctx, 0); err != nil {
		return err
	}
	for busy := 1; busy < len(regionNames); busy++ {
		began := time.Now()
		if err := s.measure(ctx, busy); err != nil {
			return err
		}
		seconds, err := s.loadUntilLeaderFollows(ctx, busy)
		s.count(seconds...)
		if err != nil {
			return err
		}
		delay := time.Since(began)
		fmt.Fprintf(s.out, "   ... the optimizer moves the leader, %.0f s after the load\n", delay.Seconds())
		if err := s.measure(ctx, busy); err != nil {
			return err
		}
	}
	return nil
}

func (s *show) printHints() {
	fmt.Fprintf(s.out, "\nEverything stays up until Ctrl-C. Try:\n\n")
	for i, command := range []string{
		"curl -i -X PUT --data-binary 'world' %s/v1/kv/hello",
		"curl -i '%s/v1/kv/hello?consistency=weak'",
		"curl -i '%s/v1/kv/hello?consistency=bounded&max_stale=5s'",
	} {
		fmt.Fprintf(s.out, "  "+command+"   # in %s\n", s.sidecars[i].URL, regionNames[i])
	}
	fmt.Fprintf(s.out, "  etcdctl --endpoints %s get hello   # in %s\n", s.sidecars[0].EtcdURL, regionNames[0])
	fmt.Fprintf(s.out, "  curl %s/v1/recommendations\n", s.optimizer.URL)
}
