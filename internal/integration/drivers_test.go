package integration

import (
	"net"
	osexec "os/exec"
	"strings"
	"testing"

	"github.com/gocql/gocql"
)

func TestGocql(t *testing.T) {
	session := connect(t, startSidecar(t).Address)
	name := table(t, session, "k int, c int, PRIMARY KEY (k, c)")
	insert := "INSERT INTO " + name + " (k, c) VALUES (1, ?)"
	must(t, session.Query(insert, 0).Consistency(gocql.All).Exec()) // at once, so every node must have the table
	batch := session.NewBatch(gocql.LoggedBatch)
	for c := 1; c < 50; c++ {
		batch.Query(insert, c)
	}
	must(t, session.ExecuteBatch(batch))

	rows := session.Query("SELECT c FROM "+name+" WHERE k = ?", 1).PageSize(7).Iter()
	count := 0
	for c := 0; rows.Scan(&c); count++ {
		if c != count {
			t.Fatalf("row %d is %d", count, c)
		}
	}
	if must(t, rows.Close()); count != 50 {
		t.Errorf("got %d rows, want 50", count)
	}
}

// runTool runs a program that needs a Python package, and returns what it prints.
func runTool(t *testing.T, module, stdin string, args ...string) string {
	t.Helper()
	if osexec.CommandContext(t.Context(), "python3", "-c", "import "+module).Run() != nil {
		lacking(t, "python3 lacks "+module+"; pip install -r .ci/requirements.txt")
	}
	cmd := osexec.CommandContext(t.Context(), "python3", args...)
	cmd.Stdin, cmd.Env = strings.NewReader(stdin), append(cmd.Environ(), "HOME="+t.TempDir())
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return string(out)
}

func TestPythonDriver(t *testing.T) {
	host, port, _ := net.SplitHostPort(startSidecar(t).Address)
	want := "cluster 'manx lab', nodes [('127.0.0.1', 'dc1')], rows 50, columns ['k', 'c']"
	if got := runTool(t, "cassandra", "", "testdata/python_driver.py", host, port); !strings.Contains(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCqlsh(t *testing.T) {
	host, port, _ := net.SplitHostPort(startSidecar(t).Address)
	got := runTool(t, "cqlshlib", `USE app;
		CREATE TABLE shell (k int, c text, PRIMARY KEY (k, c));
		CONSISTENCY ALL;
		INSERT INTO shell (k, c) VALUES (1, 'first');
		BEGIN BATCH INSERT INTO shell (k, c) VALUES (1, 'second'); INSERT INTO shell (k, c) VALUES (1, 'third'); APPLY BATCH;
		PAGING 2;
		SELECT c FROM shell;
		DESCRIBE TABLE shell;
	`, "-m", "cqlshlib", host, port)
	for _, want := range []string{"first", "second", "third", "(3 rows)", "CREATE TABLE app.shell"} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
}
