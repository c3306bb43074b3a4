package harness

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

var stay = flag.Duration("regions.stay", 40*time.Second, "how long the load stays in each data center")

const (
	updatesPerSecond = 10
	// keysEach is how many rows an application goes round, so that no two of its updates meet.
	keysEach = 200
)

// BenchmarkRegions runs conditional writes on real Cassandra in three data centers.
func BenchmarkRegions(b *testing.B) {
	for name, options := range map[string]cluster.Options{
		"v1-plugin": {Paxos: "v1"},
		"v1-stock":  {Paxos: "v1", StockNodes: cluster.Size},
		"v2":        {Paxos: "v2"},
	} {
		b.Run("paxos-"+name, func(b *testing.B) {
			s := startStage(b, options, "--data-centers", cluster.ThreeRegions,
				"--keys=1100", "--value-size=100", "--distribution=uniform", "--workload=conditional",
				"--consistency=QUORUM", "-t", "manx")
			if options.StockNodes == 0 { // the plugin matters only under contention
				b.Run("moving", func(b *testing.B) { moveLoad(b, s) })
			}
			for _, workers := range []int{3, 9} {
				for i, c := range []contender{{"gocql", 3}, {"manx", 3}} {
					b.Run(fmt.Sprintf("one-row/%d-workers/%s", workers, c), func(b *testing.B) {
						key, _ := s.rows.row(5*keysEach + 2*workers + i)
						f := c.open(b, s)
						contend(b, f, key, workers, 6*time.Second) // until the sidecars have advice
						contend(b, f, key, workers, 30*time.Second)
					})
				}
			}
		})
	}
}

// application has a client in each data center, and rows of its own.
type application struct {
	name     string
	clients  []client
	firstRow int
	// phases has its updates by the data center that was busy.
	phases []*load.Result
}

// run moves the load through the data centers. Eight updates in ten come from the busy one, and one from each other.
func (a *application) run(ctx context.Context, rows *dataset) {
	update := func(ctx context.Context, busy, i int) error {
		tenth := rand.New(rand.NewPCG(uint64(i), 0)).IntN(10)
		from := a.clients[(busy+max(0, tenth-7))%len(a.clients)].(*cqlClient)
		key, value := rows.row(a.firstRow + i%keysEach)
		return from.putIfExists(ctx, key, value, level{write: gocql.Quorum})
	}
	for range a.clients {
		a.phases = append(a.phases, load.NewResult())
	}
	load.OpenLoop(ctx, updatesPerSecond, warmUp, func(ctx context.Context, i int) error { return update(ctx, 0, i) })
	busyAt := func(i int) int { return int(time.Duration(i) * time.Second / updatesPerSecond / *stay) }
	load.Schedule{
		PerSecond: updatesPerSecond,
		Duration:  time.Duration(len(a.clients)) * *stay,
		Part:      func(i int, _ time.Duration) *load.Result { return a.phases[busyAt(i)] },
	}.Run(ctx, func(ctx context.Context, i int) error { return update(ctx, busyAt(i), i) })
}

const warmUp = 6 * time.Second

func (a *application) meanMs(phase int) float64 { return a.phases[phase].Mean().Seconds() * 1e3 }

// fixedAt returns an application whose clients all have one coordinator.
func fixedAt(b *testing.B, c *cluster.Cluster, site string) *application {
	a := &application{name: "always " + site}
	for _, from := range c.DataCenters() {
		address := c.NodesIn(site)[0].AddressFrom(from)
		client, err := route{Config: cassandra.Config{ContactPoints: []string{address}}, only: address}.connect(1)
		must(b, err)
		b.Cleanup(client.close)
		a.clients = append(a.clients, client)
	}
	return a
}

// prediction is the part of a recommendation that can be checked.
type prediction struct {
	Leader     string
	Rounds     float64 `json:"conditional_rounds"`
	Candidates []struct {
		Name   string
		MeanMs float64 `json:"mean_ms"`
	}
}

// watchPredictions returns, for each phase, what the optimizer said in each second of its second half.
func watchPredictions(b *testing.B, optimizer string, phases int) [][]prediction {
	began := time.Now().Add(warmUp)
	predictions := make([][]prediction, phases)
	for phase := range phases {
		for at := *stay / 2; at < *stay; at += time.Second {
			load.SleepUntil(b.Context(), began.Add(time.Duration(phase)**stay+at))
			var databases []prediction
			must(b, json.Unmarshal([]byte(cqltest.Get(b, optimizer+"/v1/recommendations")), &databases))
			predictions[phase] = append(predictions[phase], databases[0])
		}
	}
	return predictions
}

func meanPredictedMs(predictions []prediction, site string) (mean float64) {
	for _, p := range predictions {
		for _, candidate := range p.Candidates {
			if candidate.Name == site {
				mean += candidate.MeanMs / float64(len(predictions))
			}
		}
	}
	return mean
}

// moveLoad loads manx, a driver that stays at home, and each fixed coordinator, all at the same time.
func moveLoad(b *testing.B, s *stage) {
	sites := s.lab.cassandra.DataCenters()
	sidecars := contender{"manx", len(sites)}.open(b, s)
	manx := &application{name: "manx", clients: sidecars.clients}
	local := &application{name: "local driver", clients: contender{"gocql", len(sites)}.open(b, s).clients}
	var fixed []*application
	for _, site := range sites {
		fixed = append(fixed, fixedAt(b, s.lab.cassandra, site))
	}
	all := append([]*application{manx, local}, fixed...)
	var running sync.WaitGroup
	for i, a := range all {
		a.firstRow = i * keysEach
		running.Go(func() { a.run(b.Context(), s.rows) })
	}
	predictions := watchPredictions(b, sidecars.optimizer, len(sites))
	running.Wait()

	var worstRatio, worstError float64
	for phase, busy := range sites {
		last := predictions[phase][len(predictions[phase])-1]
		line := fmt.Sprintf("load in %s: %s recommended, %.1f rounds; manx %.0f ms, local driver %.0f",
			busy, last.Leader, last.Rounds, manx.meanMs(phase), local.meanMs(phase))
		for i, a := range fixed {
			predicted := meanPredictedMs(predictions[phase], sites[i])
			line += fmt.Sprintf(", %s %.0f (predicted %.0f)", a.name, a.meanMs(phase), predicted)
			worstRatio = max(worstRatio, manx.meanMs(phase)/a.meanMs(phase))
			worstError = max(worstError, math.Abs(predicted/a.meanMs(phase)-1))
		}
		b.Log(line)
		for _, a := range all {
			if failed, err := a.phases[phase].Failures(); err != nil {
				b.Errorf("%s: %d updates failed, the first with: %v", a.name, failed, err)
			}
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(worstRatio, "worst-manx/best-fixed")
	b.ReportMetric(100*worstError, "worst-prediction-error-%")
}
