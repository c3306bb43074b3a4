// Manx is a sidecar that cuts the tail off database latency.
package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"regexp"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/manx-proxy/manx/internal/plan"
	"github.com/manx-proxy/manx/internal/sidecar"
	"github.com/manx-proxy/manx/internal/sidecar/admin"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/internal/sidecar/cores"
	"github.com/manx-proxy/manx/internal/sidecar/doctor"
	"github.com/manx-proxy/manx/internal/sidecar/logs"
	"github.com/manx-proxy/manx/internal/support/version"
)

type commandLine struct {
	config.Sources
	Debug     bool             `help:"Log in detail."`
	LogFormat string           `default:"text" enum:"text,json" help:"One of ${enum}."`
	Version   kong.VersionFlag `env:"-" help:"Print the version."`

	Serve     struct{ config.Settings }  `cmd:"" default:"withargs" help:"Run the sidecar. This is the default."`
	Doctor    struct{ config.Settings }  `cmd:"" help:"Check the cluster and the settings. Takes the same flags."`
	Optimizer struct{ config.Optimizer } `cmd:"" help:"Recommend where leaders should be, from the reports of sidecars."`
	Plan      plan.Command               `cmd:"" help:"Advise where leaders, voters and replicas belong, and with which quorums."`
	Probe     probeCommand               `cmd:"" help:"Exit with 0 if the sidecar on --http-bind is ready, for images without a shell."`
}

type probeCommand struct {
	config.AdminPort
	Check string `arg:"" default:"readiness" enum:"readiness,liveness" help:"One of ${enum}."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal does not wait for requests to finish
	status := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

var commandPrefix = regexp.MustCompile(`^(serve|doctor|optimizer|plan( \w+)?): `)

// run returns the exit status: 2 for bad settings, 1 for any other fault.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var cl commandLine
	command, err := config.Parse(&cl, args,
		kong.Name("manx"),
		kong.Description("A sidecar that sends each read to the replica that will answer soonest."),
		kong.Vars{"version": "manx " + version.String()},
		kong.Writers(stdout, stderr),
		kong.Help(helpWithDefaultCommand))
	if err != nil {
		fmt.Fprintln(stderr, "manx:", commandPrefix.ReplaceAllString(err.Error(), ""))
		return 2
	}
	log := logs.New(stderr, cl.LogFormat == "json", cl.Debug)
	for _, warning := range cl.Warnings {
		log.Warn(warning)
	}
	switch name, subcommand, _ := strings.Cut(command.Command(), " "); name {
	case "plan":
		err = cl.Plan.Run(ctx, subcommand, stdout, stderr)
	case "probe":
		err = admin.Probe(ctx, cl.Probe.HTTPBind, cl.Probe.Check)
	case "doctor":
		err = doctor.Run(ctx, &cl.Doctor.Settings, stdout)
	case "optimizer":
		err = sidecar.RunOptimizer(ctx, &cl.Optimizer.Optimizer, log, func(address net.Addr) {
			log.Info("serving", port("optimizer", address), "version", version.String())
		})
	default:
		err = sidecar.Run(ctx, &cl.Serve.Settings, log, func(r sidecar.Running) {
			go cores.Govern(ctx)
			log.Info("serving", port("cql", r.CQL), port("kv", r.KeyValue), port("admin", r.Admin), "version", version.String())
		})
	}
	switch {
	case err == nil:
		return 0
	case cl.LogFormat == "json":
		log.Error(err.Error())
	default:
		fmt.Fprintln(stderr, "manx:", err)
	}
	return 1
}

// port is left out of the log if it is not open.
func port(name string, address net.Addr) slog.Attr {
	if address == nil {
		return slog.Attr{}
	}
	return slog.String(name, address.String())
}

// helpWithDefaultCommand makes "manx --help" list the flags of serve, which "manx" alone takes.
func helpWithDefaultCommand(options kong.HelpOptions, ctx *kong.Context) error {
	if root := ctx.Model.Node; ctx.Selected() == nil {
		root.Flags = append(root.Flags, root.DefaultCmd.Flags...)
	}
	return kong.DefaultHelpPrinter(options, ctx)
}
