package quorum

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/manx-proxy/manx/internal/support/bom"
)

// Workload is what an oracle goes by.
type Workload struct {
	WriteShare float64 `json:"write_share"`
	ValueBytes float64 `json:"value_bytes"`
	// InFlight is the load: how many requests are under way, on average.
	InFlight float64 `json:"in_flight"`
}

// Oracle predicts the best pair. It has a decision tree for one number of replicas, and uses that if
// it did better than the latency model on workloads that it had not seen.
type Oracle struct {
	Format int `json:"format"`
	// Command made it, from measurements on the Cluster.
	Command   string `json:"command"`
	Cluster   string `json:"cluster"`
	Replicas  int    `json:"replicas"`
	Workloads int    `json:"workloads"`
	// These are over all pairs, whatever the least W.
	TreeError  Error `json:"tree_error"`
	ModelError Error `json:"model_error"`
	Tree       *node `json:"tree"`
}

// Error is how an oracle fared on workloads that were held out of its training.
type Error struct {
	// LossPercent is the mean throughput lost against the best pair, and WrongPercent how often any was.
	LossPercent  float64 `json:"loss_percent"`
	WrongPercent float64 `json:"wrong_percent"`
}

//go:embed oracle.json
var shipped []byte

// ParseOracle reads what "manx-lab train" wrote. With nil, it returns the one that is shipped.
func ParseOracle(content []byte) (*Oracle, error) {
	if content == nil {
		content = shipped
	}
	var o Oracle
	content = bom.Decode(content)
	err := json.Unmarshal(content, &o)
	switch {
	case err != nil:
		return nil, fmt.Errorf("it is not the JSON that manx-lab train writes: %w", err)
	case o.Format != format:
		return nil, fmt.Errorf("it has format %d, and this version of manx knows %d", o.Format, format)
	case o.Replicas < 1 || o.Replicas > maxReplicas || !o.Tree.isWhole(len(Pairs(o.Replicas))):
		return nil, errors.New("its tree is incomplete, or does not fit its number of replicas")
	}
	return &o, nil
}

// UsesTree reports whether the tree is the better of the two.
func (o *Oracle) UsesTree() bool { return o.TreeError.LossPercent < o.ModelError.LossPercent }

func (o *Oracle) best(n int, allowed []Pair, w Workload) Pair {
	cost := func(p Pair) float64 { return modelLatency(n, p, w) }
	if n == o.Replicas && o.UsesTree() {
		pairs := Pairs(n)
		losses := o.Tree.leaf(w).Losses
		cost = func(p Pair) float64 { return losses[slices.Index(pairs, p)] }
	}
	return slices.MinFunc(allowed, func(a, b Pair) int { return cmp.Compare(cost(a), cost(b)) })
}

// modelLatency is the plain model: each replica answers after an exponential time with a mean of 1.
// A read waits for all R that it asks, and a write for the first W of all n.
func modelLatency(n int, p Pair, w Workload) float64 {
	return (1-w.WriteShare)*harmonic(p.R) + w.WriteShare*(harmonic(n)-harmonic(n-p.W))
}

func harmonic(n int) (sum float64) {
	for i := 1; i <= n; i++ {
		sum += 1 / float64(i)
	}
	return sum
}
