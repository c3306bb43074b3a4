package integration

import (
	"fmt"
	"os"
	osexec "os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/cqltest"
)

// target is where a driver connects, with TLS and as the superuser.
type target struct {
	host, port string
	// version and compression are empty for the driver's default.
	version, compression string
}

// A driver runs the steps of the suite, and returns a line for each.
type driver func(t *testing.T, to target, steps []step) []string

func TestDriversGetTheSameResultsThroughTheSidecar(t *testing.T) {
	sidecar := startSecureSidecar(t)
	createSuiteSchema(t)
	for i, c := range []struct {
		name                 string
		run                  driver
		version, compression string
	}{
		{"gocql 1.7", gocqlV1, "", ""},
		{"gocql 1.7", gocqlV1, "3", "snappy"},
		{"gocql 2", gocqlV2, "", ""},
		{"gocql 2", gocqlV2, "5", "lz4"},
		{"Python", python, "", ""},
		{"Python", python, "4", "snappy"},
		{"Node", node, "", ""},
		{"Java", java, "", ""},
		{"Java", java, "4", "lz4"},
	} {
		t.Run(strings.TrimSpace(c.name+" "+c.version+" "+c.compression), func(t *testing.T) {
			steps := suite(2*i, c.version)
			direct := c.run(t, target{shared.cluster.Nodes[0].IP, "9042", c.version, c.compression}, steps)
			through := c.run(t, target{"127.0.0.1", portOf(sidecar), c.version, c.compression}, suite(2*i+1, c.version))
			if len(direct) != len(steps) || len(through) != len(steps) {
				t.Fatalf("%d steps gave %d lines directly, and %d through the sidecar", len(steps), len(direct), len(through))
			}
			for i, s := range steps {
				// Before v5, Cassandra can leave a direct client with the old columns (CASSANDRA-10786).
				directIsStale := s.want == afterAlter && !s.isMetBy(direct[i])
				if !s.isMetBy(through[i]) || through[i] != direct[i] && !directIsStale {
					t.Errorf("%s %s, want %q:\n direct:  %.300s\n through: %.300s", s.kind, s.cql, s.want, direct[i], through[i])
				}
			}
		})
	}
}

// runProgram runs a driver that reads steps from its input, one on each line with tabs between the fields.
func runProgram(t *testing.T, to target, steps []step, command ...string) []string {
	t.Helper()
	var input strings.Builder
	for _, s := range steps {
		fmt.Fprintln(&input, strings.Join(slices.Concat([]string{s.kind, s.cql}, s.values), "\t"))
	}
	out := runTool(t, input.String(), append(command, to.host, to.port, shared.cluster.CAFile(), to.version, to.compression)...)
	return strings.Split(strings.TrimSpace(out), "\n")
}

func runTool(t *testing.T, input string, command ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := osexec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	cmd.Env = append(cmd.Environ(), "SSL_CERTFILE="+shared.cluster.CAFile())
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v:\n%.2000s\n%s", err, out, &stderr)
	}
	return string(out)
}

func needPython(t *testing.T, modules string) {
	t.Helper()
	if osexec.CommandContext(t.Context(), "python3", "-c", "import "+modules).Run() != nil {
		cqltest.Lacking(t, "python3 lacks one of "+modules+"; pip install -r .ci/requirements.txt")
	}
}

func needInstalled(t *testing.T, path, command string) {
	t.Helper()
	if _, err := os.Stat(filepath.Join("testdata/drivers", path)); err != nil {
		cqltest.Lacking(t, fmt.Sprintf("in internal/integration/testdata/drivers/%s, run: %s", filepath.Dir(path), command))
	}
}

func python(t *testing.T, to target, steps []step) []string {
	needPython(t, "cassandra, lz4, snappy")
	return runProgram(t, to, steps, "python3", "testdata/drivers/python/suite.py")
}

func node(t *testing.T, to target, steps []step) []string {
	needInstalled(t, "node/node_modules", "npm install")
	return runProgram(t, to, steps, "node", "testdata/drivers/node/suite.mjs")
}

func java(t *testing.T, to target, steps []step) []string {
	needInstalled(t, "java/target", "mvn")
	const classPath = "testdata/drivers/java/target/classes:testdata/drivers/java/target/dependency/*"
	return runProgram(t, to, steps, "java", "-XX:TieredStopAtLevel=1", "-cp", classPath, "Suite")
}

// cqlsh has no markers, so it runs a script of its own through the same features.
func TestCqlshPrintsTheSameThroughTheSidecar(t *testing.T) {
	sidecar := startSecureSidecar(t)
	needPython(t, "cqlshlib")
	script := `USE app; CONSISTENCY QUORUM; PAGING 2;
		CREATE TYPE shell_point (x int, y int);
		CREATE TABLE shell (k int, c int, t text, l list<int>, p shell_point, PRIMARY KEY (k, c));
		CREATE TABLE shell_counts (k int PRIMARY KEY, n counter);
		INSERT INTO shell (k, c, t, l, p) VALUES (1, 1, null, [7, 8], {x: 1, y: 2});
		BEGIN BATCH INSERT INTO shell (k, c) VALUES (1, 2); INSERT INTO shell (k, c) VALUES (1, 3); APPLY BATCH;
		INSERT INTO shell (k, c) VALUES (1, 3) IF NOT EXISTS;
		INSERT INTO shell (k, c, t) VALUES (2, 1, '` + strings.Repeat("x", 200_000) + `');
		UPDATE shell_counts SET n = n + 41 WHERE k = 1;
		SELECT * FROM shell WHERE k = 1; SELECT t FROM shell WHERE k = 2; SELECT n FROM shell_counts;
		DESCRIBE TABLE shell;
		DROP TABLE shell; DROP TABLE shell_counts; DROP TYPE shell_point;
		SELECT * FROM shell;
	`
	cqlsh := func(host, port string) string {
		// It exits with 2 for the last statement's error.
		return runTool(t, script, "sh", "-c", `HOME=$0 python3 -m cqlshlib --ssl -u "$1" -p "$1" "$2" "$3" 2>&1; [ $? = 2 ]`,
			t.TempDir(), cluster.Superuser, host, port)
	}
	direct, through := cqlsh(shared.cluster.Nodes[0].IP, "9042"), cqlsh("127.0.0.1", portOf(sidecar))
	for _, want := range []string{"[7, 8]", "{x: 1, y: 2}", "False", "(3 rows)", "41", "xxxxx", "CREATE TABLE app.shell", "InvalidRequest"} {
		if !strings.Contains(through, want) {
			t.Errorf("%q is missing", want)
		}
	}
	if shorten := strings.NewReplacer("xxxxxxxxxx", "", "----------", "", "          ", "").Replace; direct != through || t.Failed() {
		t.Errorf("directly:\n%s\nthrough the sidecar:\n%s", shorten(direct), shorten(through))
	}
}
