// Package plan is "manx plan": advice on where leaders, voters and replicas belong, and on quorums.
package plan

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/manx-proxy/manx/internal/plan/sheet"
	"github.com/manx-proxy/manx/placement"
)

// Command is the command line. It changes nothing, and writes no file but a plot.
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
	adviser := map[string]adviser{"leader": &c.Leader, "roles": &c.Roles, "replicas": &c.Replicas, "quorums": &c.Quorums}[subcommand]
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
		if _, isOfFlags := errors.AsType[flagError](err); isOfFlags && c.From == "" {
			return err // it would be the same for each
		}
	}
	return errors.Join(append(faults, c.Replicas.writePlot())...)
}

// flagError is a fault in the flags that shows only beside the inputs.
type flagError struct{ error }

func flagErrorf(format string, args ...any) error { return flagError{fmt.Errorf(format, args...)} }

func (s *subject) explain(err error, isOneOfSeveral bool) error {
	if unknown, is := errors.AsType[*placement.UnknownTripError](err); is {
		err = fmt.Errorf("%s, and the plan needs it", s.trips.Missing(unknown.From, unknown.To))
	}
	if isOneOfSeveral {
		return fmt.Errorf("database %s: %w", s.name, err)
	}
	return err
}

// locations returns those of a flag as the inputs spell them, or else the default.
func (s *subject) locations(flag string, names, otherwise []string) (locations []string, err error) {
	for _, name := range names {
		if sheet.Key(name) == "" {
			continue
		}
		location, err := s.trips.Location(name)
		switch {
		case err != nil && strings.Trim(name, "0123456789") == "" && (flag == "voters" || flag == "replicas"):
			return nil, flagErrorf("--%s takes locations; for a number of them, use --num-%[1]s", flag)
		case err != nil:
			return nil, flagErrorf("--%s: %w", flag, err)
		case slices.Contains(locations, location):
			return nil, flagErrorf("--%s has %s twice", flag, location)
		}
		locations = append(locations, location)
	}
	if len(locations) == 0 {
		return otherwise, nil
	}
	return locations, nil
}

// Domains are the sets of locations that fail together.
type Domains struct {
	FailureDomain []string `sep:"none" placeholder:"A,B" help:"Locations that fail together. Repeat it for each such set."`
}

func (d Domains) resolve(s *subject) (domains [][]string, err error) {
	for _, list := range d.FailureDomain {
		domain, err := s.locations("failure-domain", strings.Split(list, ","), nil)
		if err != nil {
			return nil, err
		}
		domains = append(domains, domain)
	}
	return domains, nil
}

// Choice is the locations that replicas may be put in.
type Choice struct {
	Locations []string `placeholder:"A,B" help:"Where replicas may be. By default, anywhere in the matrix."`
}

// resolve leaves out of the default, with a warning, the locations that lack round trips: from the
// clients, and if that matters between each other.
func (c Choice) resolve(s *subject, talkToEachOther bool) ([]string, error) {
	if named, err := s.locations("locations", c.Locations, nil); named != nil || err != nil {
		return named, err
	}
	var clients []string
	for client, counts := range s.workload {
		if (placement.Workload{client: counts}).Total() > 0 {
			clients = append(clients, client)
		}
	}
	slices.Sort(clients)
	// A place that clients cannot reach goes first, so that no other is dropped for its sake.
	places, err := s.dropWorst(slices.Clone(s.trips.Targets), func(place, _ []string) []placement.UnknownTripError { return s.gaps(clients, place) })
	if err != nil || !talkToEachOther {
		return places, err
	}
	return s.dropWorst(places, func(place, all []string) []placement.UnknownTripError {
		return slices.Concat(s.gaps(place, all), s.gaps(all, place))
	})
}

// dropWorst leaves out the place with the most gaps until none has any.
func (s *subject) dropWorst(places []string, gapsOf func(place, all []string) []placement.UnknownTripError) ([]string, error) {
	for {
		worst := 0
		gaps := []placement.UnknownTripError(nil)
		for i := range places {
			if own := gapsOf(places[i:i+1], places); len(own) > len(gaps) {
				worst = i
				gaps = own
			}
		}
		switch {
		case len(gaps) == 0:
			return places, nil
		case 2*len(places) <= len(s.trips.Targets)+2: // a plan for so few would say little
			return nil, fmt.Errorf("%s; add it, or name the locations to choose from with --locations", s.trips.Missing(gaps[0].From, gaps[0].To))
		}
		s.warn(fmt.Sprintf("%s, so %s is left out", s.trips.Missing(gaps[0].From, gaps[0].To), places[worst]))
		places = slices.Delete(places, worst, worst+1)
	}
}

func (s *subject) gaps(sources, targets []string) (gaps []placement.UnknownTripError) {
	for _, from := range sources {
		for _, to := range targets {
			if _, known := s.trips.Matrix.RTT(from, to); !known && from != to {
				gaps = append(gaps, placement.UnknownTripError{From: from, To: to})
			}
		}
	}
	return gaps
}
