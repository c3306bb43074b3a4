package plan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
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
	switch hasTrips := c.RTT+c.Leader.RTTSamples != ""; {
	case c.From == "" && (!hasTrips || c.Workload == ""):
		return errors.New("give --rtt and --workload, or else --from")
	case c.From != "" && c.RTT+c.Workload != "":
		return errors.New("--from takes the place of --rtt and --workload; give one or the other")
	case c.From != "" && !strings.HasPrefix(c.From, "http://") && !strings.HasPrefix(c.From, "https://"), strings.Contains(c.From, "@"):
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

func (in *Inputs) load(ctx context.Context, samples string, stderr io.Writer) (subjects []*subject, err error) {
	warned := map[string]bool{}
	names := []string(nil)
	warn := func(warning string) {
		if !warned[warning] {
			warned[warning] = true
			fmt.Fprintln(stderr, "manx: warning:", warning)
		}
	}
	if in.From != "" {
		subjects, err = in.ask(ctx, samples)
	} else {
		subjects, err = in.read(samples, warn)
	}
	if err != nil {
		return nil, err
	}
	subjects = slices.DeleteFunc(subjects, func(s *subject) bool {
		s.warn = warn
		names = append(names, s.name)
		if in.Database != "" && sheet.Key(s.name) != sheet.Key(in.Database) {
			return true
		}
		if s.workload.Total() == 0 {
			warn(fmt.Sprintf("%s: the database %s has no operations", in.Workload, s.name))
		}
		return s.workload.Total() == 0
	})
	if meant, distance := spelling.Nearest(in.Database, names); in.Database != "" && distance > 0 {
		return nil, fmt.Errorf("--database: there is no %q; the nearest name is %q", in.Database, meant)
	}
	if len(subjects) == 0 {
		return nil, errors.New("there is no traffic to plan for")
	}
	return subjects, nil
}

// parseFile does nothing without a path.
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

func (in *Inputs) read(samples string, warn func(string)) (subjects []*subject, err error) {
	trips := survey.NewTrips(samples)
	if err := parseFile("rtt", in.RTT, func(name string, content []byte) (err error) {
		trips, err = survey.ParseMatrix(name, content)
		return err
	}); err != nil {
		return nil, err
	}
	if err := parseFile("rtt-samples", samples, trips.AddSamples); err != nil {
		return nil, err
	}
	err = parseFile("workload", in.Workload, func(name string, content []byte) error {
		databases, err := survey.ParseWorkload(name, content, trips, in.Period, warn)
		for _, db := range databases {
			span := placement.Group{Interval: in.Period.Seconds() * 1e3 * db.Intervals}
			subjects = append(subjects, &subject{name: db.Name, workload: db.Workload, trips: trips, observed: span})
		}
		return err
	})
	return subjects, err
}

func (in *Inputs) ask(ctx context.Context, samples string) (subjects []*subject, err error) {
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
		return nil, fmt.Errorf("%s has seen no traffic yet; give it an interval or two, and check the sidecars' --optimizer", in.From)
	}
	for _, o := range observations {
		trips := survey.NewTrips(in.From)
		trips.Matrix = o.RTT
		for client := range o.Workload {
			trips.Learn(client)
		}
		for _, site := range o.Sites {
			trips.AddTarget(site.Name)
		}
		if err := parseFile("rtt-samples", samples, trips.AddSamples); err != nil {
			return nil, err
		}
		subjects = append(subjects, &subject{name: o.Database, workload: o.Workload, trips: trips, observed: o.Group(), leader: o.Leader})
	}
	return subjects, nil
}
