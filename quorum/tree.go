package quorum

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

const (
	maxDepth = 4
	minLeaf  = 3
	// A split must save this much throughput, summed over its workloads, or it would fit the noise.
	minSaving = 0.1
)

var features = map[string]func(Workload) float64{
	"write_share": func(w Workload) float64 { return w.WriteShare },
	"value_bytes": func(w Workload) float64 { return w.ValueBytes },
	"in_flight":   func(w Workload) float64 { return w.InFlight },
}

// node is a question about one feature, or a leaf.
type node struct {
	Feature string  `json:"feature,omitempty"`
	Below   float64 `json:"below,omitempty"`
	Yes     *node   `json:"yes,omitempty"`
	No      *node   `json:"no,omitempty"`
	// Losses are the mean share of throughput that each of [Pairs] loses. A leaf has them all, since the
	// best may not be allowed.
	Losses []float64 `json:"losses,omitempty"`
}

func (n *node) leaf(w Workload) *node {
	switch {
	case n.Feature == "":
		return n
	case features[n.Feature](w) < n.Below:
		return n.Yes.leaf(w)
	default:
		return n.No.leaf(w)
	}
}

func (n *node) isWhole(pairs int) bool {
	if n == nil || n.Feature == "" {
		return n != nil && len(n.Losses) == pairs
	}
	return features[n.Feature] != nil && n.Yes.isWhole(pairs) && n.No.isWhole(pairs)
}

// Sample is a workload, and the requests a second that each of [Pairs] reached with it.
type Sample struct {
	Workload
	PerSecond []float64
}

func (s Sample) loss(pair int) float64 { return 1 - s.PerSecond[pair]/slices.Max(s.PerSecond) }

func totalLosses(samples []Sample) []float64 {
	losses := make([]float64, len(samples[0].PerSecond))
	for _, s := range samples {
		for pair := range losses {
			losses[pair] += s.loss(pair)
		}
	}
	return losses
}

// spread is how much the samples differ in their losses.
func spread(samples []Sample) (sum float64) {
	for pair, total := range totalLosses(samples) {
		for _, s := range samples {
			sum += math.Pow(s.loss(pair)-total/float64(len(samples)), 2)
		}
	}
	return sum
}

// split returns the question whose two answers leave the least spread, if any leaves enough samples for both.
func split(samples []Sample) (question *node, yes, no []Sample) {
	least := math.Inf(1)
	for _, name := range slices.Sorted(maps.Keys(features)) {
		value := func(s Sample) float64 { return features[name](s.Workload) }
		byValue := func(a, b Sample) int { return cmp.Compare(value(a), value(b)) }
		sorted := slices.SortedStableFunc(slices.Values(samples), byValue)
		for i := minLeaf; i <= len(sorted)-minLeaf; i++ {
			low := value(sorted[i-1])
			high := value(sorted[i])
			if low < high && spread(sorted[:i])+spread(sorted[i:]) < least {
				question = &node{Feature: name, Below: rounded((low + high) / 2)}
				yes = sorted[:i]
				no = sorted[i:]
				least = spread(yes) + spread(no)
			}
		}
	}
	return question, yes, no
}

// grow returns a tree and the throughput that it loses on the samples. It prunes by that loss: counting
// wrong answers would take a near tie as seriously as a bad choice.
func grow(samples []Sample, depth int) (*node, float64) {
	leaf := &node{}
	losses := totalLosses(samples)
	if question, yes, no := split(samples); question != nil && depth < maxDepth {
		var yesLoss, noLoss float64
		question.Yes, yesLoss = grow(yes, depth+1)
		question.No, noLoss = grow(no, depth+1)
		if yesLoss+noLoss < slices.Min(losses)-minSaving {
			return question, yesLoss + noLoss
		}
	}
	for _, loss := range losses {
		leaf.Losses = append(leaf.Losses, rounded(loss/float64(len(samples))))
	}
	return leaf, slices.Min(losses)
}

func rounded(x float64) float64 { return math.Round(x*1e4) / 1e4 }

// Train grows a tree from two or more samples on n replicas. For its error, each sample is predicted
// by a tree grown without it.
func Train(n int, samples []Sample) *Oracle {
	o := &Oracle{Format: format, Replicas: n, Workloads: len(samples)}
	o.Tree, _ = grow(samples, 0)
	pairs := Pairs(n)
	o.TreeError = errorOf(samples, func(i int) int {
		tree, _ := grow(slices.Concat(samples[:i], samples[i+1:]), 0)
		losses := tree.leaf(samples[i].Workload).Losses
		return slices.Index(losses, slices.Min(losses))
	})
	model := new(Oracle) // without a tree, it uses the latency model
	o.ModelError = errorOf(samples, func(i int) int {
		return slices.Index(pairs, model.best(n, pairs, samples[i].Workload))
	})
	return o
}

func errorOf(samples []Sample, predict func(sample int) (pair int)) (e Error) {
	each := 100 / float64(len(samples))
	for i, s := range samples {
		if loss := s.loss(predict(i)); loss > 0 {
			e.LossPercent += each * loss
			e.WrongPercent += each
		}
	}
	return Error{LossPercent: rounded(e.LossPercent), WrongPercent: rounded(e.WrongPercent)}
}
