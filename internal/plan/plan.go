// Package plan is "manx plan": advice on where leaders, voters and replicas belong, and on quorums.
package plan

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/manx-proxy/manx/placement"
)

// Command is the command line. It changes nothing, and writes no file but a plot.
//
//nolint:lll // a help text cannot be wrapped
type Command struct {
	Inputs
	JSON bool `help:"Print a line of JSON for each database."`

	Leader   leaderCommand   `cmd:"" help:"Choose the leader among the voters."`
	Roles    rolesCommand    `cmd:"" help:"Choose the voters and the leader among the replicas."`
	Replicas replicasCommand `cmd:"" help:"Choose the replicas, the voters and the leader among all locations."`
	Quorums  quorumsCommand  `cmd:"" help:"Choose the replicas and the read and write quorums of a store without a leader."`
}

// adviser is a subcommand.
type adviser interface {
	advise(context.Context, *subject) (advice, error)
}

// advice is for one database. It is also printed as JSON.
type advice interface{ print(out io.Writer) }

// Run advises on each database. One that cannot be planned does not hold up the rest.
func (c *Command) Run(ctx context.Context, subcommand string, stdout, stderr io.Writer) error {
	subjects, err := c.load(ctx, c.Leader.RTTSamples, stderr)
	if err != nil {
		return err
	}
	adviser := map[string]adviser{
		"leader":   &c.Leader,
		"roles":    &c.Roles,
		"replicas": &c.Replicas,
		"quorums":  &c.Quorums,
	}[subcommand]
	var faults []error
	for i, s := range subjects {
		a, err := adviser.advise(ctx, s)
		switch {
		case ctx.Err() != nil && err != nil:
			return errors.New("interrupted")
		case err != nil:
			faults = append(faults, s.explain(err, len(subjects) > 1))
		case c.JSON:
			faults = append(faults, json.NewEncoder(stdout).Encode(a))
		default:
			if i > 0 {
				fmt.Fprintln(stdout)
			}
			table := tabwriter.NewWriter(stdout, 0, 0, 2, ' ', 0)
			a.print(table)
			faults = append(faults, table.Flush())
		}
		if _, isFlagError := errors.AsType[flagError](err); isFlagError && c.From == "" {
			return err // it would be the same for each database
		}
	}
	return errors.Join(append(faults, c.Replicas.writePlot())...)
}

// flagError is a fault in the flags that shows only beside the inputs.
type flagError struct{ error }

func flagErrorf(format string, args ...any) error { return flagError{fmt.Errorf(format, args...)} }

// explain adds to an error where in the inputs its cause is.
func (s *subject) explain(err error, isOneOfSeveral bool) error {
	if unknown, is := errors.AsType[*placement.UnknownTripError](err); is {
		err = fmt.Errorf("%s, and the plan needs it", s.trips.Missing(unknown.From, unknown.To))
	}
	if isOneOfSeveral {
		return fmt.Errorf("database %s: %w", s.name, err)
	}
	return err
}
