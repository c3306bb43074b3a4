package optimizer

import (
	"strings"
	"testing"

	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/placement"
)

// measuredInterval has the clients beside one site report writes that took so long each, and returns the advice.
func (s *service) measuredInterval(leader, busy string, eachMs float64) string {
	const writes = 100
	for _, site := range sites {
		r := reportOf(site, leader, 0)
		if site == busy {
			r = reportOf(site, leader, writes)
			latency := api.Latency{Count: writes, TotalMs: writes * eachMs}
			r.Databases[0].Latencies = map[placement.Operation]api.Latency{placement.Write: latency}
		}
		s.sync(r)
	}
	s.round()
	return s.databases["db"].Leader
}

// leadersUnder follows the advice for so many rounds with the load in the west, and returns each leader in turn.
func leadersUnder(s *service, rounds int, latencyMs func(leader string, round int) float64) string {
	leaders := []string{"east"}
	for round := range rounds {
		leader := leaders[len(leaders)-1]
		if advice := s.measuredInterval(leader, "west", latencyMs(leader, round)); advice != leader {
			leaders = append(leaders, advice)
		}
	}
	return strings.Join(leaders, " ")
}

func TestMoveThatMeasuresWorseIsUndoneAndNotRepeated(t *testing.T) {
	s := newService()
	westHasSlowDisk := func(leader string, _ int) float64 {
		return map[string]float64{"east": 120, "west": 240}[leader]
	}
	if got := leadersUnder(s, 300, westHasSlowDisk); got != "east west east" {
		t.Errorf("the leaders were %s", got)
	}
	if reason := s.explain()[0].Reason; !strings.Contains(reason, "west measured 179.0 ms worse than predicted") {
		t.Errorf("the reason is %q", reason)
	}
	if got := leadersUnder(s, 100, westHasSlowDisk); got != "east west east" {
		t.Errorf("once the failure is forgotten, the leaders were %s", got)
	}
}

func TestMoveThatMeasuresBetterStaysThroughABriefStall(t *testing.T) {
	got := leadersUnder(newService(), 100, func(leader string, round int) float64 {
		if round == 5 || round == 6 {
			return 1000
		}
		return map[string]float64{"east": 120, "west": 61}[leader]
	})
	if got != "east west" {
		t.Errorf("the leaders were %s", got)
	}
}

func TestShiftOfTheLoadIsNotTakenForABadMove(t *testing.T) {
	s := newService()
	for range roundsToWin {
		s.measuredInterval("east", "west", 120)
	}
	for range trialRounds {
		s.measuredInterval("west", "far", 160)
	}
	if penalties := s.databases["db"].trial.penalties; len(penalties) > 0 {
		t.Errorf("got the penalties %v", penalties)
	}
}

func TestRealLeaderIsTheIncumbent(t *testing.T) {
	for name, writes := range map[string][]float64{"nearly as good": {51, 49, 0}, "idle": {0, 0, 0}} {
		s := newService()
		if got := s.interval("east", 51, 49, 0); got != "east" {
			t.Fatalf("got %q", got)
		}
		for range 2 * roundsToWin { // after an election
			if got := s.interval("west", writes...); got != "west" {
				t.Fatalf("%s: it would move leadership back to %s", name, got)
			}
		}
	}
}

func TestFailureIsRememberedThroughALongCooldown(t *testing.T) {
	s := newService()
	for range roundsToWin {
		s.measuredInterval("east", "west", 120)
	}
	var advice string
	for range 2 * penaltyRounds {
		advice = s.measuredInterval("west", "west", 240)
	}
	if advice != "east" {
		t.Errorf("the advice is %s: %s", advice, s.explain()[0].Reason)
	}
}

func TestTwoEqualChallengersDoNotBlockEachOther(t *testing.T) {
	s := newService()
	var advice []string
	for round := range 6 {
		writes := [][]float64{{51, 49, 0}, {48, 52, 0}}[round%2]
		advice = append(advice, s.interval("far", writes...))
	}
	if got := strings.Join(advice, " "); got != "far far east east east east" {
		t.Errorf("the advice was %s", got)
	}
}
