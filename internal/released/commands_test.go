package released

import (
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
)

// observeFlags asks testdata/flags.go, which answers in place of the help.
func observeFlags(t *testing.T, seen facts, v version) {
	for _, program := range []string{v.manx, v.lab} {
		check(json.Unmarshal([]byte(run(t, ".", program, "--help")), &seen))
	}
}

// observeCommands notes the JSON that commands print.
func observeCommands(t *testing.T, seen facts, v version) {
	const inputs = " --json --rtt testdata/rtt.csv --workload testdata/workload.csv"
	for subcommand, flags := range map[string]string{
		"leader":   "--voters a,b,c --leader a --percentile 99",
		"roles":    "--voters a,b,c --leader a --replicas d",
		"replicas": "--voters a,b,c --leader a --num-replicas 3 --max-replicas 4",
		"quorums":  "--model n-1c --percentile 90 --replicas a,b,c",
	} {
		printed := run(t, ".", v.manx, strings.Fields("plan "+subcommand+" "+flags+inputs)...)
		seen.addJSON(t, "manx plan "+subcommand, printed)
	}
	for subcommand, flags := range map[string]string{
		"sim":   "--policy manx --reads 2000",
		"bench": "--lab stand-in --target gocql --keys 10 --rounds 1 --warm-up 0s --duration 300ms",
	} {
		printed := run(t, ".", v.lab, strings.Fields(subcommand+" --json "+flags)...)
		seen.addJSON(t, "manx-lab "+subcommand, printed)
	}
}

// byChance are the fields that a run may have or lack, as the machine's load has it. The facts about
// types hold them.
var byChance = []string{"avoided", "warning", "first_error", "extra_reads_percent"}

// addJSON notes the path and the type of each value in some documents.
func (f facts) addJSON(t *testing.T, origin, documents string) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(documents))
	for {
		var document any
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return
		}
		if err != nil {
			t.Fatalf("%s: %v in %s", origin, err, documents)
		}
		f.addValue("json "+origin+" $", document)
	}
}

func (f facts) addValue(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			if !slices.Contains(byChance, name) {
				f.addValue(path+"."+name, field)
			}
		}
	case []any:
		for _, element := range value {
			f.addValue(path+"[]", element)
		}
	case string:
		f[path] = "string"
	case float64:
		f[path] = "number"
	case bool:
		f[path] = "boolean"
	}
}
