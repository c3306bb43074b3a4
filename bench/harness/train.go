package harness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/quorum"
)

// Training is the workloads to measure: every combination of the three lists.
//
//nolint:lll // A tag cannot be wrapped, and holds the help text.
type Training struct {
	WriteShares []float64     `group:"Workloads" default:"0.01,0.1,0.3,0.5,0.7,0.9,0.99" help:"Shares of the requests that are writes."`
	ValueSizes  []int         `group:"Workloads" default:"100,2000,16000" help:"Bytes in a value."`
	Workers     []int         `group:"Workloads" default:"2,32" help:"Requests in flight."`
	Duration    time.Duration `group:"Workloads" default:"500ms" help:"Length of each turn."`
	Rounds      int           `group:"Workloads" default:"4" help:"Turns for each pair of quorums."`
	Replication int           `group:"Workloads" default:"3" help:"Replicas of each row, if the keyspace has to be created."`
	Manx        string        `placeholder:"FILE" help:"The manx binary. By default it is built from the clone, or else found on PATH."`

	Cassandra cluster.Flags    `embed:"" group:"Lab"`
	Own       config.Cassandra `embed:""`
}

// Validate reports the first setting that cannot work.
func (t *Training) Validate() error {
	isNoShare := func(share float64) bool { return !(0 <= share && share <= 1) } // true of NaN too
	switch {
	case len(t.WriteShares)*len(t.ValueSizes)*len(t.Workers) < 2:
		return errors.New("training takes at least two workloads")
	case slices.ContainsFunc(t.WriteShares, isNoShare):
		return errors.New("--write-shares must be from 0 to 1")
	case slices.Min(t.ValueSizes) < 1 || slices.Max(t.ValueSizes) > maxValueSize:
		return errors.New("--value-sizes must be from 1 byte to 4 MiB")
	case min(slices.Min(t.Workers), t.Rounds, t.Replication) < 1 || t.Duration <= 0:
		return errors.New("--workers, --rounds, --replication and --duration must be positive")
	}
	return t.Own.Check()
}

// command returns the command line that repeats the training. It leaves out how the cluster was reached,
// which may hold a password.
func (t *Training) command() string {
	list := func(values any) string { return strings.ReplaceAll(strings.Trim(fmt.Sprint(values), "[]"), " ", ",") }
	return fmt.Sprintf("manx-lab train --write-shares %s --value-sizes %s --workers %s --duration %v --rounds %d",
		list(t.WriteShares), list(t.ValueSizes), list(t.Workers), t.Duration, t.Rounds)
}

// Train measures the peak rate of each pair of quorums through a sidecar, and grows an oracle from that.
func Train(ctx context.Context, t *Training, progress io.Writer) (*quorum.Oracle, error) {
	plan, err := NewPlan("--target=manx", "--keys=1000")
	if err != nil {
		return nil, err
	}
	plan.Own = t.Own
	plan.Cassandra = t.Cassandra
	plan.Manx = t.Manx
	plan.Replication = t.Replication
	s, err := newStage(ctx, plan, t.Cassandra.Options(progress))
	if err != nil {
		return nil, err
	}
	defer s.close()
	return s.train(ctx, t)
}

func (s *stage) train(ctx context.Context, t *Training) (*quorum.Oracle, error) {
	f, err := s.openFleet(ctx, s.targets[0], 1)
	if err != nil {
		return nil, err
	}
	defer f.close()
	replicas, err := f.clients[0].(*cqlClient).replicas(ctx)
	if err != nil {
		return nil, err
	}
	var samples []quorum.Sample
	for _, size := range t.ValueSizes {
		s.plan.ValueSize = size
		s.rows = newDataset(s.plan)
		if err := s.writeRows(ctx, f.clients[0]); err != nil {
			return nil, err
		}
		for _, workers := range t.Workers {
			for _, share := range t.WriteShares {
				w := quorum.Workload{WriteShare: share, ValueBytes: float64(size), InFlight: float64(workers)}
				rates, err := s.measurePairs(ctx, t, f, replicas, w)
				if err != nil {
					return nil, err
				}
				samples = append(samples, quorum.Sample{Workload: w, PerSecond: rates})
				fmt.Fprintf(s.progress, "%d bytes, %d in flight, %.0f%% writes: %v reach %.0f requests/s\n",
					size, workers, 100*share, quorum.Pairs(replicas), rates)
			}
		}
	}
	oracle := quorum.Train(replicas, samples)
	oracle.Command = t.command()
	oracle.Cluster = s.description()
	return oracle, nil
}

// measurePairs returns each pair's median rate over its turns, which a stray pause does not move.
func (s *stage) measurePairs(
	ctx context.Context, t *Training, f *fleet, replicas int, w quorum.Workload,
) (medians []float64, err error) {
	pairs := quorum.Pairs(replicas)
	rates := make([][]float64, len(pairs))
	for turn := range t.Rounds * len(pairs) {
		round := turn / len(pairs)
		i := (turn + round) % len(pairs) // Each round starts with another pair.
		requests := workload{
			dataset:    s.rows,
			writeShare: w.WriteShare,
			level:      levelOfPair(pairs[i], replicas),
			seed:       uint64(turn),
		}
		result := load.ClosedLoop(ctx, int(w.InFlight), t.Duration, requests.on(f.clients...))
		failed, firstErr := result.Failures()
		if ctx.Err() != nil || 2*failed >= result.Count() {
			tooMany := fmt.Errorf("%d of %d requests at %v failed, and training needs every replica up",
				failed, result.Count(), pairs[i])
			return nil, errors.Join(ctx.Err(), tooMany, firstErr)
		}
		rates[i] = append(rates[i], result.PerSecond())
	}
	for _, r := range rates {
		slices.Sort(r)
		medians = append(medians, (r[len(r)/2]+r[(len(r)-1)/2])/2)
	}
	return medians, nil
}

func levelOfPair(pair quorum.Pair, replicas int) level {
	return level{
		read:  gocql.ParseConsistency(string(quorum.LevelOf(pair.R, replicas))),
		write: gocql.ParseConsistency(string(quorum.LevelOf(pair.W, replicas))),
	}
}

// replicas returns the replication factor of the bench's keyspace, which an earlier run may have created.
func (c *cqlClient) replicas(ctx context.Context) (n int, err error) {
	var name string
	var replication map[string]string
	rows := c.Query("SELECT keyspace_name, replication FROM system_schema.keyspaces").WithContext(ctx).Iter()
	for rows.Scan(&name, &replication) {
		if name != keyspace {
			continue
		}
		for _, value := range replication {
			if factor, err := strconv.Atoi(value); err == nil {
				n += factor
			}
		}
		break
	}
	err = rows.Close()
	if err == nil && n < 2 {
		err = fmt.Errorf("the keyspace %s has fewer than two replicas, and so no choice of quorums", keyspace)
	}
	return n, err
}
