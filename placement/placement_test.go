package placement

import (
	"math"
	"testing"
)

var trips = Matrix{
	"a":      {"b": 10, "c": 50, "d": 70},
	"b":      {"a": 12, "c": 30, "d": 90},
	"client": {"a": 5, "b": 20, "c": 40, "d": 1},
}

func TestScoreIsEquationOne(t *testing.T) {
	three := []string{"a", "b", "c"}
	for _, c := range []struct {
		leader    string
		group     Group
		operation Operation
		want      float64
	}{
		{"b", Group{Voters: three, Replicas: three}, WeakRead, 5},
		{"b", Group{Voters: three, Replicas: three}, BoundedRead, 5 + 10},
		{"b", Group{Voters: three}, StrongRead, 20},
		{"b", Group{Voters: three}, Write, 20 + 12},
		{"b", Group{Voters: three}, MultiWrite, 20 + 2*12},
		{"b", Group{Voters: three, Store: Etcd}, StrongRead, 20 + 12},
		{"b", Group{Voters: three, Store: Cassandra}, MultiWrite, 20 + 4*12},
		{"a", Group{Voters: []string{"a", "b", "c", "d"}}, Write, 5 + 50}, // the third of four
		{"a", Group{Voters: []string{"a", "a", "d"}}, Write, 5},
		// So many that each waits out half of a round that is under way.
		{"b", Group{Voters: three, Store: Etcd, Interval: 0.001}, StrongRead, 20 + 1.5*12},
	} {
		got, err := Score(c.leader, c.group, Workload{"client": {c.operation: 3}}, trips.RTT)
		if err != nil || math.Abs(got-3*c.want) > 1e-9 {
			t.Errorf("%s with %+v: got %v, %v; want %v", c.operation, c.group, got, err, 3*c.want)
		}
	}
}

func TestUnknownRoundTripIsNeverTakenForZero(t *testing.T) {
	group := Group{Voters: []string{"a", "b", "c"}}
	for leader, client := range map[string]string{"c": "client", "a": "stranger"} {
		if score, err := Score(leader, group, Workload{client: {Write: 1}}, trips.RTT); err == nil {
			t.Errorf("%s for %s scores %v", leader, client, score)
		}
	}
}
