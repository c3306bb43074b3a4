package integration

import (
	"os"
	osexec "os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/support/child"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

const installedUnit = "/lib/systemd/system/manx.service"

// unitCommand returns what the installed unit would run, as its user and away from the clone.
func unitCommand(t *testing.T) *osexec.Cmd {
	unit, err := os.ReadFile(installedUnit)
	if err != nil || os.Getuid() != 0 {
		cqltest.Lacking(t, "this test needs root, and the package that deploy/release builds; .ci/run installs it")
	}
	setting := func(name string) string {
		return string(regexp.MustCompile(`(?m)^` + name + `=(.*)$`).FindSubmatch(unit)[1])
	}
	command := strings.Fields(setting("ExecStart"))
	account := sure(user.Lookup(setting("User")))
	cmd := osexec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{
		Uid: uint32(sure(strconv.Atoi(account.Uid))),
		Gid: uint32(sure(strconv.Atoi(account.Gid))),
	}}
	return cmd
}

func TestInstalledPackageServesARead(t *testing.T) {
	cmd := unitCommand(t)
	realCluster(t)
	direct := connectDirectly(t)
	name := table(t, direct, "k int PRIMARY KEY, v text")
	exec(t, direct, "INSERT INTO "+name+" (k, v) VALUES (1, 'from the package')")

	// The lab's files are only for their owner, so the service gets one that it can read.
	keys := sure(os.MkdirTemp("", "manx-package-")) //nolint:usetesting // So are the test's own folders.
	defer os.RemoveAll(keys)
	must(t, os.Chmod(keys, 0o755))
	pem := filepath.Join(keys, "keys.pem")
	content := slices.Concat(sure(os.ReadFile(issue(t, "sidecar"))), sure(os.ReadFile(shared.cluster.CAFile())))
	must(t, os.WriteFile(pem, content, 0o644))

	port := sure(child.FreeAddress())
	admin := sure(child.FreeAddress())
	cmd.Env = []string{
		"MANX_CONTACT_POINTS=" + shared.cluster.Nodes[0].IP, "MANX_BIND=" + port, "MANX_HTTP_BIND=" + admin,
		"MANX_USERNAME=" + cluster.Superuser, "MANX_PASSWORD=" + cluster.Superuser, "MANX_CLIENT_AUTH=none",
		"MANX_TLS_CA_FILE=" + pem, "MANX_TLS_CERT_FILE=" + pem, "MANX_TLS_KEY_FILE=" + pem,
	}
	cmd.Stderr = t.Output()
	must(t, cmd.Start())
	cqltest.Eventually(t, "it is ready", func() bool {
		_, err := cqltest.Fetch(t, "http://"+admin+"/readiness")
		return err == nil
	})
	var got string
	session := open(t, cluster.Driver(port))
	if err := session.Query("SELECT v FROM " + name + " WHERE k = 1").Scan(&got); err != nil || got != "from the package" {
		t.Errorf("read %q, %v", got, err)
	}
	session.Close()
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	must(t, cmd.Wait())
}

func TestInstalledPackageNamesItsCommitAndAsksForACluster(t *testing.T) {
	cmd := unitCommand(t)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != 2 || !strings.Contains(string(out), "no cluster is given") {
		t.Errorf("with the settings as shipped, it exits with %d: %s", cmd.ProcessState.ExitCode(), out)
	}
	commit := runTool(t, "", "git", "rev-parse", "HEAD")
	if version := runTool(t, "", cmd.Path, "--version"); !strings.HasSuffix(version, ", commit "+commit) {
		t.Errorf("the installed manx is not built from this commit: %s", version)
	}
	if complaints := runTool(t, "", "sh", "-c", `systemd-analyze verify "$0" 2>&1`, installedUnit); complaints != "" {
		t.Error(complaints)
	}
}
