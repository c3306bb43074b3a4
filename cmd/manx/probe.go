package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/manx-proxy/manx/internal/sidecar/admin"
	"github.com/manx-proxy/manx/internal/sidecar/config"
)

//nolint:lll // A struct tag cannot be wrapped, and these hold the help text.
type probeCommand struct {
	config.AdminPort
	Container bool   `env:"-" help:"Ask the sidecar or optimizer that runs in this container, at the address that its own settings give."`
	Check     string `arg:"" default:"readiness" enum:"readiness,liveness" help:"One of ${enum}."`
}

func (p *probeCommand) run(ctx context.Context) error {
	if !p.Container {
		return admin.Probe(ctx, p.HTTPBind, p.Check)
	}
	bind, err := findServer()
	if err != nil {
		return err
	}
	return admin.Probe(ctx, cmp.Or(bind, p.HTTPBind), p.Check)
}

// findServer returns where the container's sidecar or optimizer serves its health checks, or "" if it sees neither.
func findServer() (bind string, problem error) {
	for _, p := range twins() {
		bind, err := p.healthAddress()
		if bind != "" {
			return bind, nil
		}
		if err != nil && p.isTwin() { // one that has ended meanwhile is no problem
			problem = fmt.Errorf("cannot read the settings of process %d: %w", p, err)
		}
	}
	return "", problem
}

// process is the id of a process, which Linux describes under /proc.
type process int

// twins returns the container's other processes of this binary. The lowest id, and so the main process, comes first.
func twins() (found []process) {
	entries, _ := os.ReadDir("/proc") // which other systems lack
	for _, entry := range entries {
		id, err := strconv.Atoi(entry.Name())
		if err == nil && id != os.Getpid() && process(id).isTwin() {
			found = append(found, process(id))
		}
	}
	slices.Sort(found)
	return found
}

func (p process) path(name string) string { return filepath.Join("/proc", strconv.Itoa(int(p)), name) }

// isTwin also compares the mounts, since containers of one image may share their binary and see each other's processes.
func (p process) isTwin() bool { return p.shares("exe") && p.shares("ns/mnt") }

func (p process) shares(name string) bool {
	theirs, err := os.Stat(p.path(name))
	if err != nil {
		return false
	}
	own, err := os.Stat(filepath.Join("/proc/self", name))
	return err == nil && os.SameFile(own, theirs)
}

// list returns the process's arguments or variables, each of which ends with a zero byte.
func (p process) list(name string) ([]string, error) {
	content, err := os.ReadFile(p.path(name))
	return strings.Split(strings.TrimSuffix(string(content), "\x00"), "\x00"), err
}

// healthAddress works out the process's settings as that did itself. It returns "" for a command that serves nothing.
func (p process) healthAddress() (string, error) {
	args, err := p.list("cmdline")
	if err != nil {
		return "", err
	}
	if err := p.adoptSurroundings(); err != nil {
		return "", err
	}
	var cl commandLine
	onlyPrints := false // as with --help, after which the parser would end the probe with success
	command, err := cl.parse(args[1:], kong.Writers(io.Discard, io.Discard), kong.Exit(func(int) { onlyPrints = true }))
	switch {
	case onlyPrints:
		return "", nil
	case err != nil:
		return "", err
	case command.Command() == "serve":
		return cl.Serve.HTTPBind, nil
	case command.Command() == "optimizer":
		return cl.Optimizer.Bind, nil
	default:
		return "", nil
	}
}

// adoptSurroundings gives the probe the process's variables and working folder, since the parser knows only its own.
func (p process) adoptSurroundings() error {
	variables, err := p.list("environ")
	if err != nil {
		return err
	}
	os.Clearenv()
	for _, variable := range variables {
		name, value, _ := strings.Cut(variable, "=")
		_ = os.Setenv(name, value) // which fails only for an empty name
	}
	return os.Chdir(p.path("cwd"))
}
