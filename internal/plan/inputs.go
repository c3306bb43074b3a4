package plan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/manx-proxy/manx/internal/plan/sheet"
	"github.com/manx-proxy/manx/internal/plan/survey"
	"github.com/manx-proxy/manx/internal/support/secrets"
	"github.com/manx-proxy/manx/internal/support/spelling"
	"github.com/manx-proxy/manx/optimizer"
	"github.com/manx-proxy/manx/placement"
)

// Inputs say where the round trips and the workload come from.
//
//nolint:lll // a help text cannot be wrapped
type Inputs struct {
	RTT       string        `name:"rtt" placeholder:"FILE" help:"CSV matrix of round trips in ms, from row to column."`
	Workload  string        `placeholder:"FILE" help:"CSV of location, operation and count, and optionally database and interval."`
	From      string        `placeholder:"URL" help:"Take both, and the current set-up, from this running optimizer."`
	Token     string        `name:"optimizer-token" placeholder:"TEXT" help:"Its bearer token."`
	TokenFile string        `name:"optimizer-token-file" placeholder:"FILE" help:"File that holds it."`
	Period    time.Duration `placeholder:"TIME" help:"How long one interval of the workload is. On etcd, frequent strong reads wait for each other."`
	Database  string        `placeholder:"NAME" help:"Plan for this one only."`
}

// Validate reports inputs that are missing or at odds.
func (c *Command) Validate() error {
	hasTrips := c.RTT != "" || c.Leader.RTTSamples != ""
	isURL := strings.HasPrefix(c.From, "http://") || strings.HasPrefix(c.From, "https://")
	switch {
	case c.From == "" && (!hasTrips || c.Workload == ""):
		return errors.New("give --rtt and --workload, or else --from")
	case c.From != "" && (c.RTT != "" || c.Workload != ""):
		return errors.New("--from takes the place of --rtt and --workload; give one or the other")
	case c.From != "" && !isURL, strings.Contains(c.From, "@"):
		return errors.New("--from takes the optimizer's URL without a login, such as http://127.0.0.1:8100")
	case c.Period < 0:
		return errors.New("--period cannot be negative")
	}
	return nil
}

// subject is a database to plan for.
type subject struct {
	name     string
	workload placement.Workload
	trips    *survey.Trips
	// observed and its leader are the current set-up, as far as an optimizer knows it.
	observed placement.Group
	leader   string
	warn     func(string)
}

// warner returns a function that prints each distinct warning once.
func warner(stderr io.Writer) func(string) {
	warned := map[string]bool{}
	return func(warning string) {
		if !warned[warning] {
			warned[warning] = true
			fmt.Fprintln(stderr, "manx: warning:", warning)
		}
	}
}

// load returns the databases to plan for, from the files or from an optimizer.
func (in *Inputs) load(ctx context.Context, samples string, stderr io.Writer) (subjects []*subject, err error) {
	warn := warner(stderr)
	if in.From != "" {
		subjects, err = in.askOptimizer(ctx, samples, warn)
	} else {
		subjects, err = in.readFiles(samples, warn)
	}
	if err != nil {
		return nil, err
	}
	return in.choose(subjects)
}

// choose returns the databases that --database asks for and that have traffic.
func (in *Inputs) choose(all []*subject) (subjects []*subject, err error) {
	var names []string
	for _, s := range all {
		names = append(names, s.name)
		isWanted := in.Database == "" || sheet.Key(s.name) == sheet.Key(in.Database)
		switch {
		case !isWanted:
		case s.workload.Total() == 0:
			s.warn(fmt.Sprintf("%s: the database %s has no operations", in.Workload, s.name))
		default:
			subjects = append(subjects, s)
		}
	}
	if meant, distance := spelling.Nearest(in.Database, names); in.Database != "" && distance > 0 {
		return nil, fmt.Errorf("--database: there is no %q; the nearest name is %q", in.Database, meant)
	}
	if len(subjects) == 0 {
		return nil, errors.New("there is no traffic to plan for")
	}
	return subjects, nil
}

// parseFile hands the content of the file that a flag names to parse. Without a path, it does nothing.
func parseFile(flag, path string, parse func(name string, content []byte) error) error {
	if path == "" {
		return nil
	}
	content, err := os.ReadFile(path)
	if err != nil {
		return flagErrorf("--%s: %w", flag, err)
	}
	return parse(path, content)
}

// addSamples reads --rtt-samples, if it is given, and passes on the warnings about the round trips.
func addSamples(trips *survey.Trips, path string, warn func(string)) error {
	err := parseFile("rtt-samples", path, trips.AddSamples)
	for _, warning := range trips.Warnings {
		warn(warning)
	}
	return err
}

func (in *Inputs) readFiles(samples string, warn func(string)) (subjects []*subject, err error) {
	trips := survey.NewTrips(samples)
	err = parseFile("rtt", in.RTT, func(name string, content []byte) (err error) {
		trips, err = survey.ParseMatrix(name, content)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := addSamples(trips, samples, warn); err != nil {
		return nil, err
	}
	var databases []survey.Database
	err = parseFile("workload", in.Workload, func(name string, content []byte) (err error) {
		databases, err = survey.ParseWorkload(name, content, trips, in.Period, warn)
		return err
	})
	for _, db := range databases {
		subjects = append(subjects, &subject{
			name:     db.Name,
			workload: db.Workload,
			trips:    trips,
			observed: placement.Group{Interval: in.Period.Seconds() * 1e3 * db.Intervals},
			warn:     warn,
		})
	}
	return subjects, err
}

func (in *Inputs) askOptimizer(ctx context.Context, samples string, warn func(string)) ([]*subject, error) {
	token, err := secrets.Text(slog.New(slog.DiscardHandler), in.Token, in.TokenFile)
	if err != nil {
		return nil, fmt.Errorf("--optimizer-token-file: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	observations, err := optimizer.Observe(ctx, in.From, token())
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w; check that this is the optimizer, and --optimizer-token", in.From, err)
	case len(observations) == 0:
		const advice = "give it an interval or two, and check the sidecars' --optimizer"
		return nil, fmt.Errorf("%s has seen no traffic yet; %s", in.From, advice)
	}
	var subjects []*subject
	for _, o := range observations {
		trips := survey.NewTrips(in.From)
		trips.Matrix = o.RTT
		for client := range o.Workload {
			trips.Learn(client)
		}
		for _, site := range o.Sites {
			trips.AddTarget(site.Name)
		}
		if err := addSamples(trips, samples, warn); err != nil {
			return nil, err
		}
		subjects = append(subjects, &subject{
			name:     o.Database,
			workload: o.Workload,
			trips:    trips,
			observed: o.Group(),
			leader:   o.Leader,
			warn:     warn,
		})
	}
	return subjects, nil
}
