package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/internal/child"
)

// findManx returns the binary that users deploy: built into dir from the clone, or else the one on PATH.
func findManx(ctx context.Context, dir string) (string, error) {
	binary := filepath.Join(dir, "manx")
	out, err := exec.CommandContext(ctx, "go", "build", "-o", binary, "github.com/manx-proxy/manx/cmd/manx").CombinedOutput()
	if err == nil {
		return binary, nil
	}
	if installed, err := exec.LookPath("manx"); err == nil {
		return installed, nil
	}
	return "", fmt.Errorf("cannot build manx (%w: %s); run this inside a clone, or put manx on PATH", err, strings.TrimSpace(string(out)))
}

// sidecar is a manx process and a client of it.
type sidecar struct {
	*child.Process
	session *gocql.Session
}

func (s *sidecar) close() {
	s.session.Close()
	s.Kill()
}

var servingLine = regexp.MustCompile(`msg=serving cql=(\S+)`)

// logWatcher finds the address in a sidecar's log, where each write is a line or more.
type logWatcher struct {
	log     strings.Builder
	address chan string
}

func (w *logWatcher) Write(p []byte) (int, error) {
	if w.address != nil {
		w.log.Write(p)
		if match := servingLine.FindStringSubmatch(w.log.String()); match != nil {
			w.address <- match[1]
			w.address = nil
		}
	}
	return len(p), nil
}

// startSidecar runs manx on free ports, until it is closed or the context ends.
func (s *stage) startSidecar(ctx context.Context, flags ...string) (*sidecar, error) {
	anyPort := net.JoinHostPort("127.0.0.1", "0")
	cmd := exec.CommandContext(ctx, s.binary, append([]string{"-c", s.cluster.Nodes[0].IP, "--bind", anyPort, "--http-bind", anyPort}, flags...)...)
	address := make(chan string, 1)
	watcher := &logWatcher{address: address}
	cmd.Stderr = watcher
	process, err := child.Start(cmd)
	if err != nil {
		return nil, err
	}
	select {
	case a := <-address:
		session, err := connect(a)
		if err != nil {
			process.Kill()
			return nil, err
		}
		return &sidecar{process, session}, nil
	case <-process.Exited():
		return nil, errors.Join(ctx.Err(), fmt.Errorf("the sidecar stopped: %s", strings.TrimSpace(watcher.log.String())))
	}
}

var peakResident = regexp.MustCompile(`VmHWM:\s+(\d+) kB`)

// peakMemory returns the most bytes that the process has had resident, where the system tells.
func (s *sidecar) peakMemory() (int, bool) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	match := peakResident.FindSubmatch(status)
	if match == nil {
		return 0, false
	}
	kB, err := strconv.Atoi(string(match[1]))
	return kB << 10, err == nil
}
