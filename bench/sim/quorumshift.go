package sim

import (
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/quorum"
)

// QuorumShift is the name of the scenario for adaptive quorums.
const QuorumShift = "quorum-shift"

const (
	phaseTime         = 10 * time.Minute
	optimizerInterval = 10 * time.Second
	sidecars          = 3
	workersEach       = 3
	shiftKeys         = 2000
)

// phases give the share of writes for the key of each rank.
var phases = []struct {
	name       string
	writeShare func(rank uint64) float64
}{
	{"read-heavy", func(uint64) float64 { return 0.05 }},
	{"write-heavy", func(uint64) float64 { return 0.95 }},
	{"mixed", func(rank uint64) float64 { return []float64{0.02, 0.98}[rank%2] }},
}

// Throughput is a policy's rate over a whole phase, which includes the time that manx takes to adapt.
type Throughput struct {
	Phase     string  `json:"phase"`
	Policy    string  `json:"policy"`
	PerSecond float64 `json:"per_s"`
}

// fixedPair is a store that never adapts.
type fixedPair struct {
	link
	quorum.Pair
}

func (f fixedPair) Do(op keyvalue.Request) (keyvalue.Response, error) {
	if op.Verb == keyvalue.Get {
		return f.link.Do(op, quorum.LevelOf(f.R, f.Replicas()))
	}
	return f.link.Do(op, quorum.LevelOf(f.W, f.Replicas()))
}

// RunQuorumShift has closed-loop clients go through the phases on five uneven replicas: with the
// production table, tuner and shipped oracle at a least W of 1, and with each static pair.
func RunQuorumShift(seed uint64) ([]Throughput, error) {
	oracle, err := quorum.ParseOracle(nil)
	if err != nil {
		return nil, err
	}
	tuner := &quorum.Tuner{Oracle: oracle}
	pairs := quorum.Pairs(5)
	results := make([][]Throughput, 1+len(pairs))
	var runs errgroup.Group
	runs.Go(func() (err error) {
		open := func(l link, isFirst bool) keyvalue.Store { return adaptiveTable(l, tuner, isFirst) }
		results[0], err = runPhases(seed, "manx", open)
		return err
	})
	for i, pair := range pairs {
		runs.Go(func() (err error) {
			open := func(l link, _ bool) keyvalue.Store { return fixedPair{link: l, Pair: pair} }
			results[len(pairs)-i], err = runPhases(seed, pair.String(), open)
			return err
		})
	}
	err = runs.Wait()
	return slices.Concat(results...), err
}

// adaptiveTable opens a table that reports to the tuner and follows its advice. One host also runs the tuner's rounds.
func adaptiveTable(l link, tuner *quorum.Tuner, hostsTuner bool) *quorum.Table {
	h := l.host
	table := quorum.Open(l, h, quorum.Options{Adaptive: true, MinWrite: 1, Log: slog.New(slog.DiscardHandler)})
	h.Go(func() {
		h.Sleep(time.Duration(h.Float64() * float64(optimizerInterval))) // so that the sidecars report out of step
		for h.isAlive() {
			if report := table.Report(); report != nil {
				advice := tuner.Add(report)
				table.Follow(&advice)
			}
			h.Sleep(optimizerInterval)
		}
	})
	h.Go(func() {
		for hostsTuner && h.Sleep(optimizerInterval) {
			tuner.Round(optimizerInterval)
		}
	})
	return table
}

// storeOpener gives one sidecar the store of a policy.
type storeOpener func(l link, isFirst bool) keyvalue.Store

func runPhases(seed uint64, policy string, open storeOpener) (results []Throughput, failure error) {
	s := &scheduler{random: rand.New(rand.NewPCG(seed, 0))}
	defer s.finish()
	set := newReplicaSet(s, 8*ms, 10*ms, 12*ms, 16*ms, 24*ms)
	popularity := rand.NewZipf(s.random, 1.1, 1, shiftKeys-1)
	phase := phases[0]
	completed := 0
	value := make([]byte, 1000)
	request := func(h *host, store keyvalue.Store) {
		rank := popularity.Uint64()
		op := keyvalue.Request{Key: strconv.AppendUint(nil, rank, 10)}
		if h.Float64() < phase.writeShare(rank) {
			op.Verb = keyvalue.Put
			op.Value = value
		}
		_, err := store.Do(op)
		if err == nil || errors.Is(err, keyvalue.ErrNotFound) {
			completed++
		} else if h.isAlive() {
			failure = err
		}
	}
	for i := range sidecars {
		h := &host{scheduler: s}
		store := open(link{set: set, host: h}, i == 0)
		for range workersEach {
			h.Go(func() {
				for h.isAlive() {
					request(h, store)
				}
			})
		}
	}
	for _, next := range phases {
		phase = next
		completed = 0
		s.runUntil(s.now + phaseTime)
		perSecond := math.Round(10*float64(completed)/phaseTime.Seconds()) / 10
		results = append(results, Throughput{Phase: phase.name, Policy: policy, PerSecond: perSecond})
	}
	return results, failure
}
