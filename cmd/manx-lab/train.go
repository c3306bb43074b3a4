package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/manx-proxy/manx/bench/harness"
)

type trainCommand struct {
	harness.Training
	Out string `required:"" placeholder:"FILE" help:"Where to write the oracle, for manx optimizer --quorum-oracle."`
}

func (cmd *trainCommand) Run(ctx context.Context) error {
	// The file is opened first, so that a bad path does not cost a whole run.
	out, err := os.OpenFile(cmd.Out, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	defer out.Close()
	oracle, err := harness.Train(ctx, &cmd.Training, os.Stderr)
	if err != nil {
		return err
	}
	const line = "%s loses %.1f%% of the best pair's throughput, and misses that pair in %.0f%% of them.\n"
	fmt.Printf("On %d workloads, each held out in turn:\n", oracle.Workloads)
	fmt.Printf(line, "The decision tree", oracle.TreeError.LossPercent, oracle.TreeError.WrongPercent)
	fmt.Printf(line, "The latency model", oracle.ModelError.LossPercent, oracle.ModelError.WrongPercent)
	predictor := "model"
	if oracle.UsesTree() {
		predictor = "tree"
	}
	fmt.Printf("With this file, the optimizer uses the %s.\n", predictor)
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return errors.Join(out.Truncate(0), encoder.Encode(oracle))
}
