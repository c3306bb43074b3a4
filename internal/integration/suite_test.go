package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// step is one action of the compatibility suite. Every driver prints one line for it:
// "rows=N" and the rows in its own words, or "error" and the message.
//
//	query     runs the text unprepared, where the driver can
//	prepared  prepares it once and runs it with the values, in pages of 7
//	batch     runs it in one logged batch, once for each value
//	burst     runs it as many times at once as its value says, and counts the rows
//	during    (Rust only) reads keys 0 to 63 with it, over and over, while the statement in its value runs;
//	          then it reads key 0
//
// A value is null, unset, or one of int:N, text:S, list:A,B and big:N for N characters.
// gocql also takes fields:A,B for a user-defined type, which it fills with "my A" and "my B".
type step struct {
	kind, cql string
	values    []string
	// want are the words that the line must have, in any case.
	want string
}

func (s step) isMetBy(line string) bool {
	line = strings.ToLower(line)
	words := strings.Fields(strings.ToLower(s.want))
	return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(line, word) })
}

const (
	afterAlter = "rows=1 added last"
	burstRead  = "SELECT c FROM suite WHERE k = $run AND c = 100"
)

func createSuiteSchema(t *testing.T) {
	session := connectDirectly(t)
	exec(t, session, "CREATE TYPE app.point (x int, label text)")
	exec(t, session, `CREATE TABLE app.suite (k int, c int, t text, l list<text>, s set<int>, m map<text, int>,
		p frozen<point>, PRIMARY KEY (k, c))`)
	exec(t, session, "CREATE TABLE app.counts (k int PRIMARY KEY, n counter)")
}

// suite returns the steps that every variant of a driver runs, in the keyspace "app" at QUORUM.
func suite(version string) []step {
	var fifty []string
	for c := range 50 {
		fifty = append(fifty, fmt.Sprint("int:", 100+c))
	}
	unset := "unset"
	kept := "first"
	if version == "3" { // which has no unset values
		unset = "text:second"
		kept = "second"
	}
	const (
		setText = "UPDATE suite SET t = ? WHERE k = $run AND c = ?"
		getText = "SELECT t FROM suite WHERE k = $run AND c = ?"
		setRest = "UPDATE suite SET l = l + ?, s = {3, 4}, m['one'] = 1, p = {x: 77, label: 'ünï'} " +
			"WHERE k = $run AND c = 3"
	)
	return []step{
		{"batch", "INSERT INTO suite (k, c) VALUES ($run, ?)", fifty, "rows=0"},
		{"prepared", "SELECT c FROM suite WHERE k = $run AND c >= ?", []string{"int:100"}, "rows=50 100 149"},
		{"query", "SELECT count(*) FROM suite WHERE k = $run", nil, "rows=1 50"},

		{"prepared", setText, []string{"text:first", "int:1"}, "rows=0"},
		{"prepared", setText, []string{unset, "int:1"}, "rows=0"},
		{"prepared", getText, []string{"int:1"}, "rows=1 " + kept},
		{"prepared", setText, []string{"null", "int:1"}, "rows=0"},
		{"prepared", getText, []string{"int:1"}, "rows=0"},
		{"prepared", setText, []string{"big:3000000", "int:2"}, "rows=0"},
		{"prepared", getText, []string{"int:2"}, "rows=1 xxxxxxxx"},

		{"prepared", setRest, []string{"list:ab,cd"}, "rows=0"},
		{"query", "SELECT t, l, s, m, p FROM suite WHERE k = $run AND c = 3", nil, "rows=1 ab cd one 77 ünï"},

		{"prepared", "INSERT INTO suite (k, c) VALUES ($run, ?) IF NOT EXISTS", []string{"int:4"}, "rows=1 true"},
		{"prepared", "UPDATE suite SET t = 'x' WHERE k = $run AND c = 4 IF t = ?", []string{"text:no"}, "rows=1 false"},
		{"query", "UPDATE counts SET n = n + 20 WHERE k = $run", nil, "rows=0"},
		{"prepared", "UPDATE counts SET n = n + 22 WHERE k = $run", nil, "rows=0"},
		{"query", "SELECT n FROM counts WHERE k = $run", nil, "rows=1 42"},

		{"query", "SELEKT 1", nil, "error viable"},
		{"prepared", "SELECT nothing FROM suite", nil, "error undefined"},
		{"query", "CREATE TABLE suite (k int PRIMARY KEY)", nil, "error exist"},

		{"query", "SELECT cluster_name, data_center FROM system.local", nil, "rows=1 manx dc1"},
		{"burst", burstRead, []string{"int:100"}, "rows=100"},
	}
}

// slowSteps follow the suite once for each protocol version. Compression makes no difference to them.
func slowSteps() []step {
	return []step{
		{"query", "CREATE TABLE altered$run (k int PRIMARY KEY, z text)", nil, "rows=0"},
		{"query", "INSERT INTO altered$run (k, z) VALUES (1, 'last')", nil, "rows=0"},
		{"prepared", "SELECT * FROM altered$run WHERE k = ?", []string{"int:1"}, "rows=1 last"},
		{"query", "ALTER TABLE altered$run ADD a text", nil, "rows=0"},
		{"query", "UPDATE altered$run SET a = 'added' WHERE k = 1", nil, "rows=0"},
		{"prepared", "SELECT * FROM altered$run WHERE k = ?", []string{"int:1"}, afterAlter},

		{"burst", burstRead, []string{"int:2000"}, "rows=2000"},
	}
}

var runs int

// newRun fills in $run, so that runs differ only in names and keys that are never printed.
func newRun(steps []step) []step {
	runs++
	fill := strings.NewReplacer("$run", fmt.Sprint(runs)).Replace
	filled := make([]step, len(steps))
	for i, s := range steps {
		filled[i] = step{kind: s.kind, cql: fill(s.cql), want: s.want}
		for _, value := range s.values {
			filled[i].values = append(filled[i].values, fill(value))
		}
	}
	return filled
}
