package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/manx-proxy/manx/bench/harness"
)

type benchCommand struct {
	harness.Plan
	JSON bool   `help:"Print a line of JSON for each target and case, in place of the tables."`
	Plot string `placeholder:"FILE" help:"Draw latency by percentile into this SVG file."`
}

func (cmd *benchCommand) Run(ctx context.Context) error {
	var plot *os.File
	if cmd.Plot != "" { // opened first, so that a bad path does not cost a whole run
		var err error
		plot, err = os.OpenFile(cmd.Plot, os.O_WRONLY|os.O_CREATE, 0o666)
		if err != nil {
			return fmt.Errorf("--plot: %w", err)
		}
		defer plot.Close()
	}
	report, err := harness.Run(ctx, &cmd.Plan, os.Stderr)
	write := report.WriteTable
	if cmd.JSON {
		write = report.WriteJSON
	}
	err = errors.Join(err, write(os.Stdout))
	if plot != nil && len(report) > 0 {
		err = errors.Join(err, plot.Truncate(0), report.WritePlot(plot))
	}
	return err
}
