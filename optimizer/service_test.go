package optimizer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

func newService() *service {
	return &service{
		Config:    Config{Interval: time.Second, Log: slog.New(slog.DiscardHandler)},
		databases: map[string]*database{},
		tables:    map[string]*table{},
	}
}

var (
	sites = []string{"east", "west", "far"}
	rtt   = placement.Matrix{
		"east":   {"east": 1, "west": 60, "far": 100},
		"west":   {"east": 60, "west": 1, "far": 100},
		"far":    {"east": 100, "west": 100, "far": 1},
		"remote": {"east": 30, "west": 80, "far": 90},
	}
)

func reportOf(location, leader string, writes float64) *report {
	db := api.Database{Name: "db", Store: placement.Etcd, Leader: leader}
	db.Counts = map[placement.Operation]float64{placement.Write: writes}
	for _, site := range sites {
		db.Sites = append(db.Sites, api.Site{Name: site, Voters: 1, RTT: rtt[location][site]})
	}
	return &report{Location: location, Databases: []api.Database{db}}
}

// interval has a sidecar beside each site report so many writes, and returns the advice after it.
func (s *service) interval(leader string, writes ...float64) string {
	for i, site := range sites {
		s.sync(reportOf(site, leader, writes[i]))
	}
	s.round()
	return s.databases["db"].Leader
}

func TestLeaderFollowsOnlyAClearGainThatLasts(t *testing.T) {
	s := newService()
	if got := s.interval("east", 100, 0, 0); got != "east" {
		t.Fatalf("got %q", got)
	}
	want := []candidate{{"east", 61}, {"west", 120}, {"far", 200}}
	if got := s.explain()[0].Candidates; !slices.Equal(got, want) {
		t.Errorf("predicted %v, want %v", got, want)
	}
	for round := range 100 { // the load swings from side to side, then nearly balances, then stops
		writes := [][]float64{{0, 100, 0}, {100, 0, 0}, {100, 0, 0}, {0, 100, 0}}[round%4]
		if round >= 40 {
			writes = [][]float64{{49, 51, 0}, {0, 0, 0}}[round/80]
		}
		if got := s.interval("east", writes...); got != "east" {
			t.Fatalf("round %d: it flapped to %s: %s", round, got, s.explain()[0].Reason)
		}
	}
	var advice []string
	for range 4 {
		advice = append(advice, s.interval("east", 0, 1000, 0))
	}
	if want := []string{"east", "east", "west", "west"}; !slices.Equal(advice, want) {
		t.Errorf("got %v, want %v", advice, want)
	}
}

func TestRestartedOptimizerKeepsTheLeaderThatSidecarsFollow(t *testing.T) {
	if got := newService().interval("west", 51, 49, 0); got != "west" {
		t.Errorf("got %q", got)
	}
}

func TestSourcesOfRoundTripsBetweenSites(t *testing.T) {
	s := newService()
	predict := func() []candidate {
		delete(s.databases["db"].aggregates, "east")
		s.sync(reportOf("remote", "", 1))
		s.round()
		return s.explain()[0].Candidates
	}
	s.sync(reportOf("remote", "", 1))
	if got := predict(); len(got) > 0 || !strings.Contains(s.explain()[0].Reason, "unknown") {
		t.Errorf("with no source: %+v", s.explain())
	}
	for _, c := range []struct {
		source string
		add    func()
		want   float64
	}{
		{"the file", func() { s.RTT = placement.Matrix{"west": {"east": 5}} }, 30 + 5},
		{"the store", func() { s.databases["db"].peerRTT = placement.Matrix{"east": {"west": 7}} }, 30 + 7},
		{"a sidecar", func() { s.sync(reportOf("east", "", 0)) }, 30 + 60},
	} {
		c.add()
		if predict()[0] != (candidate{"east", c.want}) {
			t.Errorf("with %s: %+v", c.source, s.explain())
		}
	}
}

func TestObservationsGiveAPlanTheOptimizersOwnPredictions(t *testing.T) {
	s := newService()
	s.interval("east", 80, 0, 8)
	s.interval("east", 10, 30, 0)
	o := s.observations()[0]
	writes := o.Workload[clientPrefix+"east"][placement.Write]
	if writes != 80/2+10 || o.PeriodMs != 1500 || o.Leader != "east" {
		t.Errorf("got %+v", o)
	}
	layouts, err := placement.Leaders(o.Group(), o.Workload, o.RTT.RTT)
	if err != nil {
		t.Fatal(err)
	}
	for i, c := range s.explain()[0].Candidates {
		if layouts[i].Leader != c.Name || math.Abs(layouts[i].Mean-c.MeanMs) > 1e-9 {
			t.Errorf("planned %+v, and the optimizer predicts %+v", layouts[i], c)
		}
	}
}

func post(s *service, body string) *fasthttp.Response {
	var ctx fasthttp.RequestCtx
	ctx.Request.Header.SetMethod("POST")
	ctx.Request.Header.SetContentType("application/json; charset=utf-8")
	ctx.Request.SetRequestURI(syncPath)
	ctx.Request.SetBodyString(body)
	s.handle(&ctx)
	return &ctx.Response
}

func TestBadReportIsRefusedWhole(t *testing.T) {
	s := newService()
	const good = `{"location":"l","databases":[{"name":"d","store":"etcd",` +
		`"sites":[{"name":"s","voters":1,"rtt_ms":2}],"counts":{"write":3},` +
		`"latencies":{"weak-read":{"count":4,"total_ms":5}}}]}`
	for _, change := range [][2]string{
		{":3", ":-3"}, {":3", ":1e999"}, {":3", ":NaN"}, {":3", ":1e13"},
		{":4", ":-4"}, {":5", ":-5"}, {"weak-read", "scan"},
		{":2", ":-2"}, {":2", ":1e9"}, {":1", ":1000000"},
		{"write", "scan"}, {"etcd", "other"}, {`"l"`, `""`}, {`"d"`, `"` + strings.Repeat("d", 300) + `"`},
	} {
		got := post(s, strings.Replace(good, change[0], change[1], 1)).StatusCode()
		if got != 400 || len(s.databases) > 0 {
			t.Errorf("with %.20s: got status %d", change[1], got)
		}
	}
	if got := post(s, good).StatusCode(); got != 200 {
		t.Errorf("a good report got %d", got)
	}
}

func TestReportOnATableIsCheckedAndForgotten(t *testing.T) {
	s := newService()
	const good = `{"location":"l","quorums":{"table":"t","replicas":3,"min_write":2,` +
		`"plan":{"tail":{"r":1,"w":3}},"reads":7}}`
	for _, change := range [][2]string{
		{":7", ":-7"}, {":2", ":0"}, {`"w":3`, `"w":2`}, {`"t"`, `""`}, {`"reads":7`, `"hottest":[{"id":"short"}]`},
	} {
		got := post(s, strings.Replace(good, change[0], change[1], 1)).StatusCode()
		if got != 400 || len(s.tables) > 0 {
			t.Errorf("with %s: got status %d", change[1], got)
		}
	}
	const advice = `"quorums":{"version":0,"plan":{"tail":{"r":1,"w":3}}}`
	if got := post(s, good); !strings.Contains(string(got.Body()), advice) {
		t.Errorf("a good report got %s", got.Body())
	}
	for range forgetAfter + 1 {
		s.round()
	}
	if len(s.tables) > 0 {
		t.Error("a silent table is kept")
	}
}

func TestMemoryIsBoundedAndFreed(t *testing.T) {
	s := newService()
	for i := range 2 * maxDatabases {
		s.sync(&report{Location: fmt.Sprint(i), Databases: []api.Database{{Name: "shared"}, {Name: fmt.Sprint(i)}}})
	}
	if len(s.databases) != maxDatabases || len(s.databases["shared"].clients) != maxLocations {
		t.Errorf("it keeps %d databases and %d locations", len(s.databases), len(s.databases["shared"].clients))
	}
	for range forgetAfter + 2 {
		s.round()
	}
	if len(s.databases) > 0 {
		t.Errorf("%d databases are left when nobody reports", len(s.databases))
	}
}

// scripted is a cluster in the state that a test gives it.
type scripted struct {
	api.Health
	rival    bool
	lease    time.Duration
	leaseErr error
}

func (c *scripted) Inspect(context.Context) (api.Health, error)         { return c.Health, nil }
func (c *scripted) Claim(context.Context, time.Duration) (bool, error)  { return !c.rival, nil }
func (c *scripted) LongestLease(context.Context) (time.Duration, error) { return c.lease, c.leaseErr }
func (c *scripted) Move(context.Context, string) error                  { return errors.ErrUnsupported }

func TestEachSafeguardStopsAMove(t *testing.T) {
	for want, change := range map[string]func(*mover, *scripted){
		"":                  func(*mover, *scripted) {},
		"another optimizer": func(_ *mover, c *scripted) { c.rival = true },
		"unhealthy":         func(_ *mover, c *scripted) { c.Unhealthy = []string{"far"} },
		"not caught up":     func(_ *mover, c *scripted) { c.CaughtUp = []string{"east", "far"} },
		"read the leases":   func(_ *mover, c *scripted) { c.leaseErr = errors.ErrUnsupported },
		"down for 1h30m":    func(_ *mover, c *scripted) { c.lease = time.Hour },
		"down for 5m":       func(m *mover, _ *scripted) { m.calmSince = time.Time{} }, // it has just started
		"change of leader":  func(m *mover, _ *scripted) { m.leader = "far" },
		"no move is needed": func(_ *mover, c *scripted) { c.Leader = "far" }, // no round has weighed that one yet
	} {
		cluster := &scripted{Health: api.Health{Database: "db", Leader: "east", CaughtUp: sites}}
		m := &mover{service: newService(), leader: "east", calmSince: time.Now().Add(-time.Hour)}
		m.Etcd = cluster
		m.Cooldown = 5 * time.Minute
		for range roundsToWin {
			m.interval("east", 0, 100, 0)
		}
		if _, target := m.consider(t.Context()); target != "" {
			t.Fatal("it would move without being asked to")
		}
		m.MoveLeaders = true
		change(m, cluster)
		_, target := m.consider(t.Context())
		if (target == "west") != (want == "") || !strings.Contains(m.explain()[0].Move, want) {
			t.Errorf("want %q: got target %q and %q", want, target, m.explain()[0].Move)
		}
	}
}

// BenchmarkRound is one interval of 5,000 simulated sidecars with 100 databases each, from the JSON
// of their reports to that of the answers. Run it with -cpu 1.
func BenchmarkRound(b *testing.B) {
	var bodies []string
	for _, location := range sites {
		r := reportOf(location, "east", 100)
		r.Databases = slices.Repeat(r.Databases, 100)
		for i := range r.Databases {
			r.Databases[i].Name = fmt.Sprint("cassandra/production/keyspace_", i)
			r.Databases[i].Counts = map[placement.Operation]float64{
				placement.WeakRead: 900, placement.StrongRead: 50, placement.Write: 70, placement.MultiWrite: 3,
			}
		}
		body, _ := json.Marshal(r)
		bodies = append(bodies, string(body))
	}
	for s := newService(); b.Loop(); s.round() {
		for sidecar := range 5000 {
			if response := post(s, bodies[sidecar%len(bodies)]); response.StatusCode() != 200 {
				b.Fatal(response)
			}
		}
	}
}
