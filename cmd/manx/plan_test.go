package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// inLine makes the working folder one with four places on a line, at 0, 10, 30 and 100 ms.
func inLine(t *testing.T) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{
		"rtt.csv":     ",a,b,c,d\nd,100,90,70,\na,,10,30,100\nb,10,,20,90\nc,30,20,,70\n",
		"gaps.csv":    ",a,b,c,d\na,,10,30,\nb,10,,20,90\nc,30,20,,70\nd,100,90,70,\n",
		"load.csv":    "location,operation,count\na,write,30\nd,weak-read,60\nd,strong-read,10\n",
		"two.csv":     "database,location,operation,count\n<y>,d,write,1\nx,a,write,1\n",
		"samples.csv": "from,to,ms\na,b,10\na,b,10\na,b,10\na,b,400\nb,a,10\n",
		"prices.csv":  "location,price\na,1\nb,1\nc,1\nd,1\n",
	} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func runPlan(t *testing.T, args string) (status int, stdout, stderr string) {
	t.Helper()
	subcommand, flags, _ := strings.Cut(args, " ")
	if !strings.Contains(flags, "--from") {
		flags = "--rtt rtt.csv --workload load.csv " + flags
	}
	var out, faults strings.Builder
	words := append([]string{"plan", subcommand}, strings.Fields(flags)...)
	status = run(t.Context(), words, &out, &faults)
	return status, out.String(), faults.String()
}

// The figures are worked out from the equations, for the 100 operations of load.csv.
func TestPlanGivesTheModelsAnswers(t *testing.T) {
	inLine(t)
	for args, want := range map[string]string{
		"leader --voters a,b,c":              "leader=a mean_ms=55", // 30×10 + 60×70 + 10×100
		"leader --voters a,b,c --leader c":   "gain_percent=14.0625",
		"leader --voters a,b,c --store etcd": "leader=a mean_ms=56",
		"leader --voters a,b,c,d":            "leader=b mean_ms=18", // q is the third of four

		"leader --voters a,b,c --percentile 50 --rtt-samples samples.csv": "percentile=50 percentile_ms=70",

		"leader --voters a,b,c --percentile 50":         "percentile_ms=70",
		"quorums --bound 70ms":                          "share_percent=100",
		"roles --replicas a,b,c,d":                      "leader=a mean_ms=13",
		"roles --replicas a,b,c,d --failure-domain a,b": "leader=b voters=[b c d] mean_ms=18",
		"replicas --num-replicas 3":                     "leader=a replicas=[a b d] mean_ms=13",
		"quorums":                                       "replicas=[c] latency_ms=70",

		"quorums --model ba --locations a,b,c": "replicas=[a b c] read_quorum=2 write_quorum=2 " +
			"latency_ms=90 proved=true",

		"quorums --model n-1c --locations a,b,c":               "read_quorum=2 write_quorum=2 latency_ms=100",
		"quorums --bound 70":                                   "share_percent=100",
		"quorums --model cost --prices prices.csv --bound 100": "read_quorum=1",
	} {
		status, stdout, stderr := runPlan(t, args+" --json")
		var got map[string]any
		if err := json.Unmarshal([]byte(stdout), &got); status != 0 || err != nil {
			t.Errorf("%s: status %d, %v: %s", args, status, err, stderr)
		}
		for _, field := range regexp.MustCompile(`(\w+)=(\[.*?]|\S+)`).FindAllStringSubmatch(want, -1) {
			if fmt.Sprint(got[field[1]]) != field[2] {
				t.Errorf("%s: %s is %v, want %s", args, field[1], got[field[1]], field[2])
			}
		}
	}
}

func TestPlanHasALineAndAPlotForEachDatabase(t *testing.T) {
	inLine(t)
	status, stdout, stderr := runPlan(t, "replicas --workload two.csv --json --plot plot.svg")
	svg, err := os.ReadFile("plot.svg")
	if status != 0 || err != nil || strings.Count(stdout, "\n") != 2 || !strings.Contains(string(svg), "&lt;y&gt;") {
		t.Errorf("status %d, %v: %s%s%s", status, err, stdout, stderr, svg)
	}
}

func TestPlanLeavesOutOnlyWhatClientsCannotReach(t *testing.T) {
	inLine(t)
	// b has more gaps than e or f, but only with them, and clients in a cannot reach them.
	const matrix = ",a,b,c,d,e,f\na,,10,30,100,,\nb,10,,20,90,,\nc,30,20,,70,5,5\n" +
		"d,100,90,70,,5,5\ne,5,,5,5,,5\nf,5,,5,5,5,\n"
	if err := os.WriteFile("rtt.csv", []byte(matrix), 0o600); err != nil {
		t.Fatal(err)
	}
	status, stdout, stderr := runPlan(t, "replicas --num-replicas 3 --json")
	if status != 0 || !strings.Contains(stdout, `"mean_ms":13`) || strings.Count(stderr, "is left out") != 2 {
		t.Errorf("status %d: %s%s", status, stdout, stderr)
	}
}

func TestPlanSkipsRemarksAndTotalsWithAWarning(t *testing.T) {
	inLine(t)
	_, want, _ := runPlan(t, "replicas")
	for name, content := range map[string]string{
		"rtt.csv":  ",a,b,c,d,Remarks\nd,100,90,70,,far away\na,,10,30,100,\nb,10,,20,90\nc,30,20,,70,new\n",
		"load.csv": "location,operation,count\na,write,30\nd,weak-read,60\nd,strong-read,10\nTotal,,100\n",
	} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const warnings = `manx: warning: rtt.csv:1: the column "Remarks" is skipped: it is for text, and no row has its name
manx: warning: load.csv:5: the row "Total" is skipped: it sums up other rows
`
	if status, stdout, stderr := runPlan(t, "replicas"); status != 0 || stdout != want || stderr != warnings {
		t.Errorf("status %d: %s%s", status, stdout, stderr)
	}
}

func TestPlanNamesWhatIsWrong(t *testing.T) {
	inLine(t)
	for args, want := range map[string]string{
		"leader":                                             "name the voters",
		"leader --voters a,e":                                `--voters: the location "e" is not in rtt.csv`,
		"leader --voters a,b,a":                              "--voters has a twice",
		"leader --voters a,b --leader c":                     "--leader c must be one of --voters",
		"leader --voters a,d --rtt gaps.csv":                 "gaps.csv:2: the round trip from a to d is blank",
		"leader --voters a --workload none.csv":              "--workload: open none.csv",
		"leader --voters a --rtt-samples samples.csv":        "needs --percentile",
		"quorums --bound soon":                               "such as 150 or 150ms",
		"leader --voters a --database z":                     `there is no "z"`,
		"leader --from 127.0.0.1:1":                          "--from takes the optimizer's URL",
		"roles --replicas a,b --num-voters 3":                "3 voters",
		"roles --replicas a,b --num-voters 0":                "voter",
		"replicas --replicas 3":                              "use --num-replicas",
		"replicas --num-replicas 9":                          "9 replicas",
		"quorums --percentile 0.9":                           "from 1 to 100",
		"quorums --model ba --locations a,b":                 "needs 3 locations",
		"quorums --model cost":                               "needs --prices and --bound",
		"quorums --redirect":                                 "need --model n-1c",
		"quorums --model cost --prices prices.csv --bound 5": "no set-up serves 90%",
	} {
		if status, stdout, stderr := runPlan(t, args); status == 0 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: status %d: %s%s", args, status, stdout, stderr)
		}
	}
}

func TestManualsExampleIsWhatPlanPrints(t *testing.T) {
	t.Chdir(filepath.Join("..", ".."))
	manual, err := os.ReadFile("docs/plan.md")
	examples := regexp.MustCompile("(?s)\\$ manx plan ([^\n]*)\n(.*?)```").FindAllStringSubmatch(string(manual), -1)
	if err != nil || len(examples) == 0 {
		t.Fatal("there is no example: ", err)
	}
	t.Setenv("MANX_RTT", "bench/wan/aws.csv")
	t.Setenv("MANX_WORKLOAD", "docs/examples/workload.csv")
	for _, example := range examples {
		var got strings.Builder
		run(t.Context(), strings.Fields("plan "+example[1]), &got, &got)
		if printed := regexp.MustCompile(" +\n").ReplaceAllString(got.String(), "\n"); printed != example[2] {
			t.Errorf("%s prints:\n%s", example[1], printed)
		}
	}
}
