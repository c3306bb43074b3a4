package sim

import (
	"bytes"
	"errors"
	"flag"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/quorum"
)

var quorumSeeds = flag.Uint64("quorum.seeds", 12, "how many seeds the check of adaptive quorums runs")

// fleet is sidecars on one table, and a judge of what their clients see.
type fleet struct {
	*scheduler
	set    *replicaSet
	wrap   func(link) quorum.Store
	hosts  []*host
	tables []*quorum.Table
	// completed has the timestamp of each key's last completed write or delete.
	completed            map[byte]keyvalue.Version
	reads, stale, failed int
}

func newFleet(seed uint64, replicas int) *fleet {
	s := &scheduler{random: rand.New(rand.NewPCG(seed, 1))}
	return &fleet{
		scheduler: s,
		set:       newReplicaSet(s, slices.Repeat([]time.Duration{5 * ms}, replicas)...),
		wrap:      func(l link) quorum.Store { return l },
		completed: map[byte]keyvalue.Version{},
	}
}

func (f *fleet) start(o quorum.Options) {
	h := &host{scheduler: f.scheduler, drift: 0.08 * (f.random.Float64() - 0.5)}
	o.Log = slog.New(slog.DiscardHandler)
	table := quorum.Open(f.wrap(link{f.set, h}), h, o)
	f.hosts = append(f.hosts, h)
	f.tables = append(f.tables, table)
	for range 2 {
		h.Go(func() {
			for h.Sleep(f.upTo(300 * ms)) {
				f.request(h, table)
			}
		})
	}
}

// upTo returns a random duration below the given one.
func (f *fleet) upTo(most time.Duration) time.Duration {
	return time.Duration(f.random.Int64N(int64(most)))
}

// request picks among a few keys that are often written, and some that stay as they are for many epochs.
func (f *fleet) request(h *host, table *quorum.Table) {
	key := byte(f.random.IntN(40))
	if key >= 20 {
		key %= 4
	}
	op := keyvalue.Request{Key: []byte{key}}
	floor := f.completed[key]
	if chance := f.random.Float64(); chance < 0.1 {
		op.Verb = keyvalue.Delete
	} else if chance < 0.3 {
		op.Verb = keyvalue.Put
		op.Value = []byte{1}
	}
	response, err := table.Do(op)
	switch {
	case !h.isAlive():
	case err != nil && !errors.Is(err, keyvalue.ErrNotFound):
		f.failed++
	case op.Verb != keyvalue.Get:
		f.completed[key] = max(f.completed[key], response.Version)
	case response.Version < floor:
		f.stale++
	default:
		f.reads++
	}
}

// adviseAtRandom gives one sidecar a random plan, so that the sidecars have rival plans.
func (f *fleet) adviseAtRandom(table *quorum.Table) {
	report := table.Report()
	pairs := quorum.Pairs(len(f.set.replicas))
	if report == nil {
		return
	}
	plan := quorum.Plan{Tail: pairs[f.random.IntN(len(pairs))], Hot: map[quorum.ID]quorum.Pair{}}
	for _, key := range report.Hottest[:min(len(report.Hottest), f.random.IntN(4))] {
		plan.Hot[key.ID] = pairs[f.random.IntN(len(pairs))]
	}
	table.Follow(&quorum.Advice{Version: report.Version, Plan: plan})
}

func (f *fleet) injectFault() {
	i := 1 + f.random.IntN(len(f.hosts)-1) // the first counts the changes
	switch f.random.IntN(24) {
	case 0, 1, 2:
		f.hosts[i].frozenUntil = f.now + f.upTo(30*time.Second)
	case 3:
		f.hosts[i].cutUntil = f.now + f.upTo(20*time.Second)
	case 4:
		f.hosts[i].hasCrashed = true
		f.hosts = slices.Delete(f.hosts, i, i+1)
		f.tables = slices.Delete(f.tables, i, i+1)
		f.start(quorum.Options{Adaptive: f.random.IntN(4) > 0, MinWrite: min(1, f.random.IntN(6))})
	case 5:
		f.set.replicas[f.random.IntN(len(f.set.replicas))].downUntil = f.now + f.upTo(5*time.Second)
	}
}

// storm runs half an hour of faults and changes, and returns the number of changes.
func (f *fleet) storm() (changes uint64) {
	defer f.finish()
	f.set.loss = 0.002
	f.set.spareLoss = 0.5
	f.set.stalls = 0.001
	for range 4 {
		f.start(quorum.Options{Adaptive: true, MinWrite: 1})
	}
	for f.now < 30*time.Minute {
		f.runUntil(f.now + time.Second)
		f.adviseAtRandom(f.tables[f.random.IntN(len(f.tables))])
		f.injectFault()
	}
	return f.tables[0].Status().Changed
}

func TestNoReadIsStaleAcrossReconfigurations(t *testing.T) {
	changes := uint64(0)
	reads := 0
	for seed := range *quorumSeeds {
		f := newFleet(seed, []int{3, 5, 4, 3, 5, 7}[seed%6])
		changes += f.storm()
		reads += f.reads
		if f.stale > 0 {
			t.Errorf("seed %d: %d reads were stale", seed, f.stale)
		}
	}
	t.Logf("%d reconfigurations, %d reads", changes, reads)
	if changes < 100*(*quorumSeeds) {
		t.Error("that is too few")
	}
}

// withoutWriteBack reads as widely as it is asked to, and repairs no value.
type withoutWriteBack struct{ link }

func (w withoutWriteBack) Do(op keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	return w.do(op, level, len(op.Key) > 1)
}

// withoutTransition shows a transition to nobody but its author, so that the other sidecars go straight
// from the old quorums to the new.
type withoutTransition struct {
	link
	base, hidden []byte
}

func (w *withoutTransition) Do(op keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	response, err := w.link.Do(op, level)
	if w.hidden != nil && bytes.Equal(response.Value, w.base) {
		response.Value = w.hidden
	}
	return response, err
}

func (w *withoutTransition) Swap(key, old, value []byte) (bool, error) {
	if w.hidden != nil && bytes.Equal(old, w.hidden) {
		old = w.base
	}
	if bytes.Contains(value, []byte(`"next"`)) {
		w.base = old
		w.hidden = value
		return true, nil
	}
	return w.link.Swap(key, old, value)
}

func TestTheCheckFailsWithAPartTakenOut(t *testing.T) {
	for part, wrap := range map[string]func(link) quorum.Store{
		"write-back":        func(l link) quorum.Store { return withoutWriteBack{l} },
		"transition quorum": func(l link) quorum.Store { return &withoutTransition{link: l} },
	} {
		f := newFleet(0, 3)
		f.wrap = wrap
		f.storm()
		if f.stale == 0 {
			t.Errorf("without the %s, no read was stale", part)
		}
		t.Logf("without the %s, %d of %d reads were stale", part, f.stale, f.stale+f.reads)
	}
}

// settleOn runs a calm fleet of an adaptive sidecar and a plain one, until all keys have a pair.
func settleOn(t *testing.T, pair quorum.Pair, minWrite int) *fleet {
	t.Helper()
	f := newFleet(1, 3)
	f.set.spareLoss = 0.5
	t.Cleanup(f.finish)
	f.start(quorum.Options{})
	f.runUntil(time.Minute) // these writes are from before the feature was on
	f.start(quorum.Options{Adaptive: true, MinWrite: minWrite})
	f.tables[1].Follow(&quorum.Advice{Plan: quorum.Plan{Tail: pair}})
	f.expectWithin(t, 40*time.Second, pair)
	f.runUntil(f.now + 5*time.Minute)
	if f.failed+f.stale > 0 || f.tables[0].Status().Tail != pair {
		t.Fatalf("%d requests failed and %d were stale, with %+v", f.failed, f.stale, f.tables[0].Status())
	}
	return f
}

func (f *fleet) expectWithin(t *testing.T, d time.Duration, pair quorum.Pair) {
	t.Helper()
	f.runUntil(f.now + d)
	if got := f.tables[0].Status(); got.Tail != pair || got.Phase != quorum.PhaseSteady {
		t.Fatalf("got %+v, want %v", got, pair)
	}
}

func (f *fleet) expectToServeWithAReplicaDown(t *testing.T) {
	t.Helper()
	f.set.replicas[0].downUntil = time.Hour
	f.failed = 0
	f.reads = 0
	f.runUntil(f.now + time.Minute)
	if f.failed+f.stale > 0 || f.reads == 0 {
		t.Errorf("%d requests failed, and %d of %d reads were stale", f.failed, f.stale, f.reads)
	}
}

func TestQuorumsReturnToMajoritiesWhenAReplicaIsDown(t *testing.T) {
	f := settleOn(t, quorum.Pair{R: 1, W: 3}, 0)
	f.set.replicas[0].downUntil = time.Hour
	f.expectWithin(t, 10*time.Second, quorum.Pair{R: 2, W: 2})
	f.expectToServeWithAReplicaDown(t)
}

func TestSwitchingOffLeavesATableThatMajoritiesCanRead(t *testing.T) {
	f := settleOn(t, quorum.Pair{R: 3, W: 1}, 1)
	f.set.spareLoss = 0.5
	f.runUntil(f.now + time.Minute)
	f.hosts[1].hasCrashed = true
	f.expectWithin(t, 90*time.Second, quorum.Pair{R: 2, W: 2})
	f.expectToServeWithAReplicaDown(t)
}

func TestWritesKeepToAMajorityWhateverIsAdvised(t *testing.T) {
	f := settleOn(t, quorum.Pair{R: 3, W: 1}, 0)
	f.set.replicas[0].downUntil = time.Hour
	f.set.replicas[1].downUntil = time.Hour
	f.hosts[1].Go(func() {
		if _, err := f.tables[1].Do(keyvalue.Request{Verb: keyvalue.Delete, Key: []byte("k")}); err == nil {
			t.Error("one replica was enough")
		}
	})
	f.runUntil(f.now + time.Second)
}

// refusing answers with an error in place of the store, if refuse gives one.
type refusing struct {
	link
	refuse func(keyvalue.Request) error
}

func (r refusing) Do(op keyvalue.Request, level quorum.Level) (keyvalue.Response, error) {
	if err := r.refuse(op); err != nil {
		return keyvalue.Response{}, err
	}
	return r.link.Do(op, level)
}

func TestBackpressureIsNotTakenForAReplicaThatIsDown(t *testing.T) {
	f := settleOn(t, quorum.Pair{R: 1, W: 3}, 0)
	f.wrap = func(l link) quorum.Store {
		return refusing{l, func(op keyvalue.Request) error {
			if op.Verb == keyvalue.Put {
				return keyvalue.ErrBusy
			}
			return nil
		}}
	}
	f.start(quorum.Options{})
	f.expectWithin(t, time.Minute, quorum.Pair{R: 1, W: 3})
	if f.failed == 0 || f.tables[0].Status().Changed != 1 {
		t.Errorf("after %d refusals: %+v", f.failed, f.tables[0].Status())
	}
}

func TestUnreadableQuorumsShowAndDoNotHoldRequestsUp(t *testing.T) {
	f := newFleet(1, 3)
	renewals := 0
	defer f.finish()
	f.wrap = func(l link) quorum.Store {
		return refusing{l, func(op keyvalue.Request) error {
			if len(op.Key) <= 2 {
				return nil
			}
			renewals++
			f.wait(10 * time.Second)
			return keyvalue.ErrUnavailable
		}}
	}
	f.start(quorum.Options{})
	f.runUntil(time.Minute)
	got := f.tables[0].Status()
	if got == nil || got.Phase != quorum.PhaseNoLease || got.Tail != (quorum.Pair{R: 3, W: 3}) {
		t.Errorf("got %+v", got)
	}
	if f.reads < 300 || f.failed > 0 || renewals > 12 {
		t.Errorf("%d reads, %d failures and %d renewals", f.reads, f.failed, renewals)
	}
}
