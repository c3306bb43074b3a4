package optimizer

import (
	"fmt"
	"maps"
	"slices"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

const (
	// A leader that was recommended is on trial for so many rounds with traffic.
	trialRounds = 10
	// It fails by being this much slower than the one before, in share and in milliseconds, in roundsToWin in a row.
	minLoss   = 0.1
	minLossMs = 0.5
	// leastMeasured is how many operations a round needs to count.
	leastMeasured = 10
	// penaltyRounds is for how many rounds with traffic a failure is remembered: an hour, by default.
	penaltyRounds = 360
)

// origin is a kind of operation from one location.
type origin struct {
	location  string
	operation placement.Operation
}

// latencies are what the sidecars have measured.
type latencies map[origin]api.Latency

// trial checks each recommended change of leader against what the sidecars measure. If the model was wrong, its error
// is added to the site's predictions. The move is then undone by the usual rules, and is not made again.
type trial struct {
	// current is under the present leader, decayed by Equation 2.
	current latencies
	// While roundsLeft is positive, site is compared with its predecessor, under which before was measured.
	site, predecessor string
	before            latencies
	roundsLeft        int
	// errorsMs are the model's errors in the latest rounds that the site lost in a row.
	errorsMs  []float64
	penalties map[string]penalty
}

type penalty struct {
	ms         float64
	roundsLeft int
}

// noteChange starts a trial if the new leader was recommended, and ends any other.
func (t *trial) noteChange(from, to string, wasRecommended bool) {
	*t = trial{site: to, predecessor: from, before: t.current, penalties: t.penalties}
	if wasRecommended {
		t.roundsLeft = trialRounds
	}
}

// measure takes in a round that had one leader throughout.
func (t *trial) measure(round latencies, predictedMs map[string]float64) {
	t.agePenalties()
	t.current = decayed(t.current, round)
	afterMs, beforeMs, isComparable := compare(round, t.before)
	if t.roundsLeft == 0 || !isComparable {
		return
	}
	t.roundsLeft--
	lossMs := afterMs - beforeMs
	predictedLossMs := predictedMs[t.site] - predictedMs[t.predecessor] - t.penalties[t.predecessor].ms
	errorMs := lossMs - predictedLossMs
	// A loss that the model has come to predict, as when the load has moved on, needs no correction.
	if min(lossMs, errorMs) < max(minLossMs, minLoss*beforeMs) {
		t.errorsMs = nil
		return
	}
	t.errorsMs = append(t.errorsMs, errorMs)
	if len(t.errorsMs) == roundsToWin {
		t.roundsLeft = 0
		t.penalize(slices.Min(t.errorsMs))
	}
}

func (t *trial) penalize(errorMs float64) {
	if t.penalties == nil {
		t.penalties = map[string]penalty{}
	}
	t.penalties[t.site] = penalty{ms: errorMs, roundsLeft: penaltyRounds}
}

func (t *trial) agePenalties() {
	for site, p := range t.penalties {
		if site == t.site {
			continue // it still leads, as it may throughout a long cooldown
		}
		p.roundsLeft--
		t.penalties[site] = p
		if p.roundsLeft == 0 {
			delete(t.penalties, site)
		}
	}
}

// explain returns what is added to the reason for a recommendation.
func (t *trial) explain() (text string) {
	for _, site := range slices.Sorted(maps.Keys(t.penalties)) {
		text += fmt.Sprintf("; %s measured %.1f ms worse than predicted when it led", site, t.penalties[site].ms)
	}
	return text
}

// compare returns the mean latency of a round, and what the same operations took before. So a change of the
// workload is not taken for a change of speed.
func compare(round, before latencies) (afterMs, beforeMs float64, isComparable bool) {
	var count float64
	for from, now := range round {
		if then := before[from]; then.Count > 0 {
			count += now.Count
			afterMs += now.TotalMs
			beforeMs += now.Count * then.TotalMs / then.Count
		}
	}
	return afterMs / count, beforeMs / count, count >= leastMeasured
}

// decayed adds a round to the past. An origin that has long been idle is dropped.
func decayed(past, round latencies) latencies {
	next := maps.Clone(round)
	for from, old := range past {
		sum := api.Latency{
			Count:   placement.Aggregate(old.Count, round[from].Count),
			TotalMs: placement.Aggregate(old.TotalMs, round[from].TotalMs),
		}
		if sum.Count >= 1 {
			next[from] = sum
		}
	}
	return next
}
