package quorum

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func TestPairsAreThoseThatLevelsCanExpress(t *testing.T) {
	for n, want := range map[int]string{
		1: "[(1,1)]", 2: "[(2,1) (1,2)]", 3: "[(3,1) (2,2) (1,3)]", 4: "[(4,1) (3,2) (2,3) (1,4)]",
		5: "[(5,1) (3,3) (1,5)]", 6: "[(6,1) (4,3) (3,4) (1,6)]", 9: "[(9,1) (5,5) (1,9)]",
	} {
		if got := fmt.Sprint(Pairs(n)); got != want {
			t.Errorf("with %d replicas: got %s, want %s", n, got, want)
		}
	}
	var levels []Level
	for count := range 9 {
		levels = append(levels, LevelOf(count+1, 9))
	}
	if want := []Level{One, Two, Three, Majority, Majority, All, All, All, All}; !slices.Equal(levels, want) {
		t.Errorf("got %v", levels)
	}
}

func key(n int) ID { return idOf(fmt.Append(nil, n)) }

// The text is a stored format, which every later release must read.
func TestFormatOneOpens(t *testing.T) {
	const stored = `{"format":1,"epoch":9,"n":3,"version":7,"tail":{"r":1,"w":3,"least_w":2,"since":7},` +
		`"hot":{"6b86b273ff34fce19d6b804eff5a3f57":{"r":3,"w":1,"least_w":1,"since":0}},` +
		`"cooled":{"4e07408562bedb8b60ce05c1decfe3ad":1},` +
		`"next":{"tail":{"r":2,"w":2}},"reason":"why","swept":"aw=="}`
	c, err := parseConfig([]byte(stored), 3)
	if again, _ := json.Marshal(c); err != nil || string(again) != stored {
		t.Errorf("got %s, %v", again, err)
	}
	hot := c.quorumsOf(key(1))
	tail := c.quorumsOf(key(2))
	if hot.Pair != (Pair{3, 2}) || tail.Pair != (Pair{2, 3}) {
		t.Errorf("the transition quorums are %v and %v", hot, tail)
	}
	for _, change := range [][2]string{
		{`"format":1`, `"format":2`},
		{`"r":2`, `"r":1`},
		{`"w":3`, `"w":4`},
		{"{", "["},
	} {
		if _, err := parseConfig([]byte(strings.Replace(stored, change[0], change[1], 1)), 3); err == nil {
			t.Errorf("it opens with %s", change[1])
		}
	}
}

func TestKeyTakesItsPastAlongBetweenHotAndTail(t *testing.T) {
	c := plainConfig(3)
	change := func(p Plan) {
		c.Epoch += 2
		c = c.begin(p, "").finish()
	}
	change(Plan{Tail: Pair{1, 3}})
	change(Plan{Pair{2, 2}, map[ID]Pair{key(1): {1, 3}, key(2): {3, 1}}})
	if c.Hot[key(1)] != (rule{Pair{1, 3}, 2, 3}) || c.needsSweep() {
		t.Errorf("got %+v", c)
	}
	change(Plan{Tail: Pair{2, 2}})
	if c.Tail != (rule{Pair{2, 2}, 2, 7}) || c.sweptTo([]byte("k")).isPlain() || !c.sweptTo(nil).isPlain() {
		t.Errorf("got %+v", c)
	}
	change(Plan{Tail: Pair{2, 2}})
	if c.quorumsOf(key(2)).unsettledR != 3 || c.quorumsOf(key(1)).unsettledR != 2 {
		t.Errorf("only the key that had W = 1 should need every replica: %+v", c)
	}
}

func TestSpaceSavingKeepsEveryFrequentKeyInBoundedMemory(t *testing.T) {
	const size, total = 50, 50_000
	var s spaceSaving
	truth := map[ID]float64{}
	ranks := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.1, 1, 1e6)
	for range total {
		id := key(int(ranks.Uint64()))
		truth[id]++
		s.add(KeyUsage{id, Usage{Reads: 1}}, size)
	}
	for id, count := range truth {
		place, isCounted := s.places[id]
		c := s.counters[place]
		isMissing := !isCounted && count > total/size
		isAccurate := c.ID == id && c.Reads <= count && count <= c.count && c.count <= count+total/size
		if isMissing || (isCounted && !isAccurate) {
			t.Errorf("a key with %v reads has %+v", count, c)
		}
	}
	if top := s.top(3); len(s.places) != size || top[0].ID != key(0) || top[2].ID != key(2) {
		t.Errorf("there are %d counters, and the top is %v", len(s.places), top)
	}
}

func TestSettledKeysAreBoundedAndKeepThoseInUse(t *testing.T) {
	var s settledKeys
	for i := range 3 * generation {
		s.add(key(i), 5)
		if !s.has(ID{}, 0) && i > 0 {
			t.Fatal("a key in use was forgotten")
		} else if i == 0 {
			s.add(ID{}, 5)
		}
	}
	if len(s.young)+len(s.old) > 2*generation || s.has(key(0), 5) || s.has(ID{}, 6) {
		t.Errorf("it has %d and %d keys", len(s.young), len(s.old))
	}
}

func TestTreeLearnsWhatTheModelCannotKnow(t *testing.T) {
	var samples, noise []Sample
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 40 { // with large values, reads at one replica win whatever the share of writes
		w := Workload{float64(i%10) / 10, []float64{100, 9000}[i/10%2], float64(1 + i/20)}
		rates := []float64{50, 70, 100}
		if w.ValueBytes < 1000 && w.WriteShare > 0.5 {
			slices.Reverse(rates)
		}
		samples = append(samples, Sample{w, rates})
		noise = append(noise, Sample{w, []float64{random.Float64(), random.Float64(), random.Float64()}})
	}
	content, _ := json.Marshal(Train(3, samples))
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(content)
	o, err := ParseOracle(utf16)
	if err != nil || !o.UsesTree() || o.TreeError.LossPercent > 3 || o.ModelError.LossPercent < 10 {
		t.Fatalf("got %s, %v", content, err)
	}
	for want, got := range map[Pair]Pair{
		{1, 3}: o.best(3, Pairs(3), Workload{0.9, 9000, 1}),
		{3, 1}: o.best(3, Pairs(3), Workload{0.9, 100, 1}),
		{2, 2}: o.best(3, Pairs(3)[1:], Workload{0.9, 100, 1}),
		{5, 1}: o.best(5, Pairs(5), Workload{0.9, 9000, 1}),
	} {
		if got != want {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	if e := Train(3, noise).TreeError; e.WrongPercent < 50 {
		t.Errorf("noise is predicted with %+v, so the workloads are not held out", e)
	}
}

func TestBadOracleIsRefused(t *testing.T) {
	for _, content := range []string{
		"", "{}", `{"format":1,"replicas":3}`, `{"format":1,"replicas":3,"tree":{"losses":[0]}}`,
		`{"format":1,"replicas":3,"tree":{"feature":"colour","yes":{"losses":[0,0,0]},"no":{"losses":[0,0,0]}}}`,
	} {
		if _, err := ParseOracle([]byte(content)); err == nil {
			t.Errorf("%q is accepted", content)
		}
	}
}

// rig is a tuner with the latency model, and two sidecars that do as they are told.
type rig struct {
	Tuner
	Report
	latency   func(Plan) float64
	decisions []Decision
}

func newRig() *rig {
	return &rig{
		Tuner:   Tuner{Oracle: &Oracle{}},
		Report:  Report{Replicas: 3, MinWrite: 2, Plan: Plan{Tail: Pair{2, 2}}, Steady: true},
		latency: func(Plan) float64 { return 1 },
	}
}

// run has each sidecar report so many writes in 1000 operations, and some hot keys that are only read.
func (r *rig) run(rounds int, writes float64, hotKeys int) Plan {
	for range rounds {
		report := r.Report
		report.Usage = Usage{Reads: 1000 - writes + 30*float64(hotKeys), Writes: writes}
		report.Seconds = report.operations() * r.latency(r.Plan) / 1e3
		for i := range hotKeys {
			report.Hottest = append(report.Hottest, KeyUsage{key(i), Usage{Reads: 30}})
		}
		r.Add(&report)
		if advice := r.Add(&report); advice.Version == r.Version && !advice.Plan.equals(r.Plan) {
			r.Version++
			r.Plan = advice.Plan
			r.Steady = false
		} else {
			r.Steady = true
		}
		if d := r.Round(time.Second); d != nil {
			r.decisions = append(r.decisions, *d)
		}
	}
	return r.Plan
}

func TestTunerFollowsALastingWorkloadWithinItsBounds(t *testing.T) {
	r := newRig()
	for range 10 {
		r.run(1, 10, 0)
		r.run(1, 900, 0)
	}
	if len(r.decisions) > 0 {
		t.Errorf("spikes led to %v", r.decisions)
	}
	for _, c := range []struct {
		writes   float64
		minWrite int
		want     Pair
	}{{10, 2, Pair{1, 3}}, {340, 2, Pair{1, 3}}, {990, 2, Pair{2, 2}}, {990, 1, Pair{3, 1}}, {990, 2, Pair{2, 2}}} {
		r.MinWrite = c.minWrite
		if r.run(8, c.writes, 0).Tail != c.want {
			t.Errorf("%+v: got %v", c, r.Plan)
		}
	}
}

func TestHotKeysGetTheirOwnPairWhileThatPays(t *testing.T) {
	for gain, want := range map[float64]int{0.01: 40, 0: topK} {
		r := newRig()
		r.latency = func(p Plan) float64 { return 1 - gain*float64(len(p.Hot)) }
		if plan := r.run(30, 900, 40); len(plan.Hot) != want || plan.Tail != (Pair{2, 2}) {
			t.Errorf("with a gain of %v for each, %d keys are hot and the tail has %v", gain, len(plan.Hot), plan.Tail)
		}
		r.latency = func(Plan) float64 { return 1 }
		if plan := r.run(8, 900, 0); len(plan.Hot) > 0 {
			t.Errorf("%d keys stay hot without traffic", len(plan.Hot))
		}
	}
}

func TestHotKeysDoNotMoveAheadOfTheTail(t *testing.T) {
	r := newRig()
	r.run(3, 900, 0)
	r.run(1, 900, 5)
	r.run(2, 10, 5)
	if len(r.decisions) != 1 || !r.advice.Plan.equals(Plan{Tail: Pair{1, 3}}) {
		t.Errorf("got %v after %v", r.advice.Plan, r.decisions)
	}
}

func TestChangeForTheWorseIsRolledBackAndNotRepeated(t *testing.T) {
	r := newRig()
	r.latency = func(p Plan) float64 { return float64(p.Tail.W) }
	if plan := r.run(banTime, 10, 0); plan.Tail != (Pair{2, 2}) || len(r.decisions) != 2 || !r.decisions[1].IsRollback {
		t.Errorf("got %v after %v", plan, r.decisions)
	}
}

func TestTunerKeepsQuietForAMissedReplicaAndForARival(t *testing.T) {
	r := newRig()
	r.Degraded = true
	if r.run(50, 10, 0).Tail != (Pair{2, 2}) {
		t.Errorf("with a replica down: %v", r.decisions)
	}
	r.Degraded = false
	r.run(8, 10, 0)
	r.Version++
	r.Plan = Plan{Tail: Pair{2, 2}}
	early := r.run(quarantine-1, 10, 0)
	late := r.run(5, 10, 0)
	if early.Tail != (Pair{2, 2}) || late.Tail != (Pair{1, 3}) {
		t.Errorf("after a rival's change: %v, and then %v", early, late)
	}
}
