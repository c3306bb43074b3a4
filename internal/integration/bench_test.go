package integration

import (
	"io"
	"testing"

	"github.com/manx-proxy/manx/bench/harness"
)

// The shared cluster stands for a user's own: it wants a login and TLS.
func TestBenchOnAClusterThatItDidNotStart(t *testing.T) {
	running := startSidecar(t)
	flags := append(sidecarFlags(t),
		"--keys=50", "--rounds=1", "--duration=1s", "--rate=50", "--warm-up=0s",
		"--workload=update-heavy", "--consistency=LOCAL_QUORUM",
		"-t", "gocql", "-t", "manx", "-t", "manx-kv", "-t", "cql://"+running.Address)
	plan, err := harness.NewPlan(flags...)
	must(t, err)
	report, err := harness.Run(t.Context(), plan, io.Discard)
	must(t, err)
	for _, o := range report[0].Outcomes {
		if o.Requests != 50 || o.Errors != 0 {
			t.Errorf("%s: %d of %d requests failed: %s", o.Target, o.Errors, o.Requests, o.FirstError)
		}
	}
}
