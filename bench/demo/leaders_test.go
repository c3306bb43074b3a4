package demo

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/plan"
	"github.com/manx-proxy/manx/internal/sidecar/config"
)

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// planned returns the mean latency that "manx plan leader" predicts for the current set-up.
func planned(b *testing.B, flags ...string) float64 {
	b.Helper()
	var command plan.Command
	var out bytes.Buffer
	var advice struct {
		Current struct {
			MeanMs float64 `json:"mean_ms"`
		} `json:"current"`
	}
	check(b, config.ParseFlags(&command, append([]string{"leader", "--json"}, flags...)))
	check(b, command.Run(b.Context(), "leader", &out, os.Stderr))
	check(b, json.Unmarshal(out.Bytes(), &advice))
	return advice.Current.MeanMs
}

// plannedFromFiles describes a second of strongLoad, and knows nothing of the running cluster.
func plannedFromFiles(b *testing.B, busy int) float64 {
	b.Helper()
	path := filepath.Join(b.TempDir(), "workload.csv")
	workload := "location,operation,count\n"
	for i, tenths := range []int{8, 1, 1} {
		region := regionNames[(busy+i)%3]
		workload += fmt.Sprintf("%s,write,%d\n%[1]s,strong-read,%[2]d\n", region, strongPerSecond*tenths/20)
	}
	check(b, os.WriteFile(path, []byte(workload), 0o600))
	return planned(b, "--rtt=../wan/aws.csv", "--workload", path, "--period=1s", "--store=etcd",
		"--voters", strings.Join(regionNames, ","), "--leader", regionNames[busy])
}

// BenchmarkFollowingLoad moves the load round the regions on real etcd, first with each fixed
// leader and then with the optimizer moving it.
func BenchmarkFollowingLoad(b *testing.B) {
	ctx := b.Context()
	best := make([]float64, len(regionNames))
	fixed, err := startRegions(ctx)
	check(b, err)
	for _, leader := range fixed.cluster.Members {
		check(b, fixed.cluster.MoveLeader(ctx, leader))
		fixed.strongLoad(ctx, 0, time.Second)
		for busy := range regionNames {
			mean := milliseconds(fixed.strongLoad(ctx, busy, 3*time.Second).Mean())
			if best[busy] == 0 || mean < best[busy] {
				best[busy] = mean
			}
		}
	}
	fixed.close()

	moving, err := startRegions(ctx, "--move-leaders")
	check(b, err)
	defer moving.close()
	for _, busy := range []int{1, 2, 0} {
		b.Run(regionNames[busy], func(b *testing.B) {
			_, err := moving.loadUntilLeaderFollows(ctx, busy)
			check(b, err)
			moving.strongLoad(ctx, busy, time.Second)
			measured := milliseconds(moving.strongLoad(ctx, busy, 5*time.Second).Mean())
			predicted, err := moving.predicted()
			check(b, err)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(measured, "mean-ms")
			b.ReportMetric(best[busy], "best-fixed-ms")
			b.ReportMetric(predicted, "predicted-ms")
			b.ReportMetric(plannedFromFiles(b, busy), "plan-ms")
			b.ReportMetric(planned(b, "--from", moving.optimizer.URL), "plan-from-ms")
		})
	}
}
