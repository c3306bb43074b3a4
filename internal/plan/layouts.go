package plan

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/placement"
)

const runnersUp = 3

// The paper's tiers. Each chooses one more thing than the last, and so prints one more column.
const (
	leaderTier = iota + 1
	rolesTier
	replicasTier
)

// SetUp is the flags that the three tiers share: the store, and how it is laid out today.
//
//nolint:lll // a help text cannot be wrapped
type SetUp struct {
	Store    string   `enum:",etcd,cassandra" default:"" placeholder:"NAME" help:"Count the quorum rounds of etcd or cassandra, and not the paper's."`
	Leader   string   `placeholder:"A" help:"The current leader."`
	Voters   []string `placeholder:"A,B" help:"The current voters."`
	Replicas []string `placeholder:"A,B" help:"The current replicas. The voters need not be named again."`
}

// resolve returns today's group and leader, as far as they are known.
func (u *SetUp) resolve(s *subject) (g placement.Group, leader string, err error) {
	g.Store = cmp.Or(placement.Store(u.Store), s.observed.Store)
	g.Interval = s.observed.Interval
	g.MultiWriteRounds = s.observed.MultiWriteRounds
	g.Voters, err = s.locations("voters", u.Voters, s.observed.Voters)
	if err != nil {
		return g, "", err
	}
	g.Replicas, err = s.locations("replicas", u.Replicas, s.observed.Replicas)
	if err != nil {
		return g, "", err
	}
	g.Replicas = distinct(slices.Concat(g.Replicas, g.Voters))
	leaders, err := s.locations("leader", []string{u.Leader}, nil)
	switch {
	case leaders == nil && slices.Contains(g.Voters, s.leader):
		return g, s.leader, err
	case leaders == nil:
		return g, "", err
	case !slices.Contains(g.Voters, leaders[0]):
		return g, "", flagErrorf("--leader %s must be one of --voters", leaders[0])
	}
	return g, leaders[0], nil
}

func distinct(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }

type layout struct {
	Leader       string   `json:"leader,omitempty"`
	Voters       []string `json:"voters"`
	Replicas     []string `json:"replicas"`
	MeanMs       float64  `json:"mean_ms"`
	PercentileMs *float64 `json:"percentile_ms,omitempty"`
}

// goal is the latency that is being minimised.
func (l layout) goal() float64 { return *cmp.Or(l.PercentileMs, &l.MeanMs) }

func layoutsOf(all []placement.Layout) (layouts []layout) {
	for _, l := range all {
		layouts = append(layouts, layout{
			Leader:   l.Leader,
			Voters:   l.Voters,
			Replicas: l.Replicas,
			MeanMs:   rounded(l.Mean),
		})
	}
	return layouts
}

func rounded(x float64) float64 { return math.Round(x*1e6) / 1e6 }

// current picks today's layout from those under each voter. Where no leader is known it is their mean,
// as in the paper's Equation 4.
func current(byLeader []layout, leader string) *layout {
	if i := slices.IndexFunc(byLeader, func(l layout) bool { return l.Leader == leader }); i >= 0 {
		return new(byLeader[i])
	}
	if len(byLeader) == 0 {
		return nil
	}
	mean := layout{Voters: byLeader[0].Voters, Replicas: byLeader[0].Replicas}
	tail := 0.0
	for _, l := range byLeader {
		mean.MeanMs += l.MeanMs / float64(len(byLeader))
		tail += l.goal() / float64(len(byLeader))
	}
	mean.MeanMs = rounded(mean.MeanMs)
	if byLeader[0].PercentileMs != nil {
		mean.PercentileMs = new(rounded(tail))
	}
	return &mean
}

type layoutAdvice struct {
	Database string `json:"database"`
	layout
	Percentile  float64  `json:"percentile,omitempty"`
	Current     *layout  `json:"current,omitempty"`
	GainPercent *float64 `json:"gain_percent,omitempty"`
	RunnersUp   []layout `json:"runners_up"`
	ByCount     []layout `json:"by_count,omitempty"`
	tier        int
}

func newLayoutAdvice(s *subject, tier int, ranked []layout, today *layout) *layoutAdvice {
	a := &layoutAdvice{
		Database:  s.name,
		layout:    ranked[0],
		Current:   today,
		RunnersUp: ranked[1:min(len(ranked), 1+runnersUp)],
		tier:      tier,
	}
	if today != nil {
		a.GainPercent = gain(today.goal(), a.goal())
	}
	return a
}

// gain returns by how many percent after is below before, or nil if that is not a finite number.
func gain(before, after float64) *float64 {
	switch {
	case before == after:
		return new(0.0)
	case before == 0 || math.IsInf(before, 0):
		return nil
	}
	return new(rounded(100 * (1 - after/before)))
}

func list(names []string) string { return strings.Join(names, ", ") }

func (a *layoutAdvice) print(out io.Writer) {
	latency := fmt.Sprintf("a mean of %.1f ms", a.MeanMs)
	if a.PercentileMs != nil {
		latency = fmt.Sprintf("%.1f ms at p%v", *a.PercentileMs, a.Percentile)
	}
	fmt.Fprintf(out, "%s: lead from %s, for %s%s.\n\n", a.Database, a.Leader, latency, comparison(a.GainPercent))
	a.printTitles(out, "")
	a.printLayout(out, "best", a.layout)
	for _, l := range a.RunnersUp {
		a.printLayout(out, "runner-up", l)
	}
	if a.Current != nil {
		a.printLayout(out, "current", *a.Current)
	}
	if len(a.ByCount) > 0 {
		fmt.Fprintln(out)
		a.printTitles(out, "replicas")
	}
	for _, l := range a.ByCount {
		a.printLayout(out, fmt.Sprint(len(l.Replicas)), l)
	}
}

func (a *layoutAdvice) printTitles(out io.Writer, corner string) {
	titles := []string{corner, "mean ms"}
	if a.PercentileMs != nil {
		titles = append(titles, fmt.Sprintf("p%v ms", a.Percentile))
	}
	roles := []string{"leader", "voters", "other replicas"}
	printRow(out, append(titles, roles[:a.tier]...))
}

func (a *layoutAdvice) printLayout(out io.Writer, label string, l layout) {
	cells := []string{label, fmt.Sprintf("%.1f", l.MeanMs)}
	if l.PercentileMs != nil {
		cells = append(cells, fmt.Sprintf("%.1f", *l.PercentileMs))
	}
	isVoter := func(replica string) bool { return slices.Contains(l.Voters, replica) }
	others := slices.DeleteFunc(slices.Clone(l.Replicas), isVoter)
	roles := []string{cmp.Or(l.Leader, "any voter"), list(l.Voters), list(others)}
	printRow(out, append(cells, roles[:a.tier]...))
}

func printRow(out io.Writer, cells []string) { fmt.Fprintln(out, strings.Join(cells, "\t")) }

func comparison(gainPercent *float64) string {
	switch {
	case gainPercent == nil:
		return ""
	case *gainPercent > 0:
		return fmt.Sprintf(": %.1f%% better than the current set-up", *gainPercent)
	case *gainPercent < 0:
		return fmt.Sprintf(": %.1f%% worse than the current set-up, which is outside the constraints", -*gainPercent)
	}
	return ", as in the current set-up"
}
