package formats

import (
	"crypto/sha256"
	"encoding/json"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/quorum"
)

const replicas = 3

// row is a configuration as a release stored it, and how that release acted on it.
type row struct {
	Key, Value string
	Behaviour  json.RawMessage
}

// behaviour is what a table does when it is opened on a stored configuration.
type behaviour struct {
	Status *quorum.Status
	Plan   quorum.Plan
	// Levels are those of a read and then a write, by key.
	Levels map[string][]quorum.Level
	// SweepsFrom is the key at which it takes up a sweep.
	SweepsFrom string
	// NextRow is the first that it stores. It carries on what the old one said.
	NextRow json.RawMessage
}

func TestReleasedConfigurationsOpenWhole(t *testing.T) {
	forEachRelease(t, "quorums.json", func(t *testing.T, content []byte) {
		for name, r := range decode[map[string]row](content) {
			t.Run(name, func(t *testing.T) { wantAllOf(t, r.Behaviour, openRow(t, r)) })
		}
	})
}

var (
	majorities = quorum.Pair{R: 2, W: 2}
	readOne    = quorum.Pair{R: 1, W: 3}
	writeOne   = quorum.Pair{R: 3, W: 1}
)

// writeRows takes a table through two changes, and returns a row of each kind that it stored.
func writeRows(t *testing.T) map[string]row {
	s := &store{}
	synctest.Test(t, func(t *testing.T) {
		table := open(t.Context(), s)
		time.Sleep(time.Second)
		for _, plan := range []quorum.Plan{
			{Tail: majorities, Hot: map[quorum.ID]quorum.Pair{idOf("read"): readOne, idOf("written"): writeOne}},
			{Tail: readOne, Hot: map[quorum.ID]quorum.Pair{idOf("read"): readOne}},
		} {
			version := table.Report().Version
			table.Follow(&quorum.Advice{Version: version, Plan: plan, Reason: "the workload has changed"})
			await(t, func() bool { return table.Report().Version != version })
		}
		await(t, func() bool { return table.Status().Phase == quorum.PhaseSteady })
		time.Sleep(time.Second)
	})

	rows := map[string]row{}
	for name, fields := range map[string][]string{
		"plain":      {"tail"},
		"steady":     {"hot"},
		"transition": {"hot", "next"},
		"cooled":     {"cooled"},
		"sweep":      {"cooled", "swept"},
	} {
		i := slices.IndexFunc(s.written, func(value []byte) bool { return hasFields(value, fields) })
		if i < 0 {
			t.Fatalf("no row has %q: %s", fields, s.written)
		}
		r := row{Key: string(s.key), Value: string(s.written[i])}
		r.Behaviour = indented(openRow(t, r))
		rows[name] = r
	}
	return rows
}

func hasFields(object []byte, names []string) bool {
	fields := decode[map[string]any](object)
	return !slices.ContainsFunc(names, func(name string) bool { return fields[name] == nil })
}

func idOf(key string) (id quorum.ID) {
	sum := sha256.Sum256([]byte(key))
	copy(id[:], sum[:])
	return id
}

// openRow runs a table on a row, in simulated time, until it stores the next.
func openRow(t *testing.T, r row) (b behaviour) {
	s := &store{key: []byte(r.Key), value: []byte(r.Value), levels: map[string][]quorum.Level{}}
	synctest.Test(t, func(t *testing.T) {
		table := open(t.Context(), s)
		synctest.Wait()
		b.Status = table.Status()
		report := table.Report()
		if b.Status == nil || report == nil {
			t.Fatalf("the table does not find or cannot read %s", r.Value)
		}
		b.Plan = report.Plan

		for _, key := range []string{"read", "written", "other"} {
			must(table.Do(keyvalue.Request{Verb: keyvalue.Get, Key: []byte(key), Consistency: keyvalue.Strong}))
			must(table.Do(keyvalue.Request{Verb: keyvalue.Put, Key: []byte(key)}))
		}
		b.Levels = s.takeLevels()

		table.Follow(&quorum.Advice{Version: report.Version, Plan: quorum.Plan{Tail: writeOne}, Reason: "a test"})
		await(t, s.hasWritten)
	})
	if !s.hasWritten() {
		t.FailNow()
	}
	b.NextRow = s.written[0]
	if len(s.scans) > 0 {
		b.SweepsFrom = s.scans[0]
	}
	return b
}

func await(t *testing.T, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(10 * time.Minute); !holds(); time.Sleep(time.Second) {
		if time.Now().After(deadline) {
			t.Fatal("the table takes no step")
		}
	}
}
