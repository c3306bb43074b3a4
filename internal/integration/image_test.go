package integration

import (
	"encoding/json"
	"fmt"
	"os"
	osexec "os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// image is the Dockerfile's final stage, unpacked.
type image struct {
	root   string
	Config struct {
		User        string
		Entrypoint  []string
		Healthcheck struct{ Test []string }
	}
}

// buildImage needs no registry: a folder stands in for the stage that compiles manx.
func buildImage(t *testing.T) (built image) {
	if os.Getuid() != 0 {
		cqltest.Lacking(t, "this test needs root")
	}
	buildah := []string{
		cqltest.Tool(t, "buildah", "buildah"), "--storage-driver=vfs", "--root", t.TempDir(), "--runroot", t.TempDir(),
	}
	run := func(args ...string) string {
		return strings.TrimSpace(runTool(t, "", slices.Concat(buildah, args)...))
	}
	stage := t.TempDir()
	const compile = `CGO_ENABLED=0 go build -trimpath -o "$0/manx" ../../cmd/manx &&
		install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$0/etc/ssl/certs/ca-certificates.crt"`
	runTool(t, "", "sh", "-c", compile, stage)
	sure(os.ReadFile("../../Dockerfile")) // the test cache knows only the files that this process opens
	run("build", "--pull-never", "--format=docker", "--build-context", "build="+stage, "--tag=manx", "../..")
	must(t, json.Unmarshal([]byte(run("inspect", "--type=image", "--format={{.Config}}", "manx")), &built))
	built.root = run("mount", run("from", "--pull-never", "manx"))
	return built
}

// TestImageServesARead runs the image as a container engine would, in namespaces of its own and as its user.
func TestImageServesARead(t *testing.T) {
	realCluster(t)
	built := buildImage(t)
	must(t, os.Mkdir(filepath.Join(built.root, "proc"), 0o755))
	user, group, _ := strings.Cut(built.Config.User, ":")
	asUser := []string{"--setuid", user, "--setgid", group}
	isolated := []string{"--pid", "--kill-child", "--mount-proc", "--root", built.root}
	cmd := osexec.CommandContext(t.Context(), "unshare", slices.Concat(isolated, asUser, built.Config.Entrypoint)...)
	var d deployed
	cmd.Env = d.prepare(t, built.root, "/")
	var log cqltest.Log
	cmd.Stderr = &log
	defer func() { t.Log(&log) }()
	must(t, cmd.Start())
	main := childOf(t, cmd.Process.Pid)
	defer main.Kill() //nolint:errcheck // It has ended, unless the test has failed.
	d.checkRead(t)

	enter := []string{"nsenter", "--target", fmt.Sprint(main.Pid), "--pid", "--mount", "--root"}
	runTool(t, "", slices.Concat(enter, asUser, built.Config.Healthcheck.Test[1:])...)
	must(t, main.Signal(syscall.SIGTERM))
	must(t, cmd.Wait())
}

func childOf(t *testing.T, parent int) (found *os.Process) {
	cqltest.Eventually(t, "the container has started", func() bool {
		for _, p := range sure(procfs.AllProcs()) {
			if stat, err := p.Stat(); err == nil && stat.PPID == parent {
				found = sure(os.FindProcess(p.PID))
			}
		}
		return found != nil
	})
	return found
}
