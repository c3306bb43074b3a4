// Package harness measures targets side by side: the same load, in turns, on one cluster.
package harness

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/internal/config"
)

// Plan says what to measure. Every workload meets every fault, and each such case every target.
type Plan struct {
	Targets        []string      `name:"target" short:"t" group:"Targets" sep:"none" placeholder:"TARGET" help:"One for each: gocql, gocql-speculative, manx, manx-kv, haproxy, or the address of any endpoint as cql://, cqls://, http:// or https://. Flags may follow manx, as in 'manx --policy=random'. The default is the first three."`
	SpeculateAfter time.Duration `group:"Targets" default:"10ms" help:"When gocql-speculative repeats a read."`
	Clients        int           `group:"Targets" default:"1" help:"Clients that share the load, each with a sidecar of its own."`
	Connections    int           `group:"Targets" default:"2" help:"CQL connections from each client to each host that it sees."`
	KVToken        string        `name:"kv-token" group:"Targets" env:"MANX_KV_TOKEN" placeholder:"TEXT" help:"Bearer token for http:// and https:// targets."`
	Manx           string        `group:"Targets" placeholder:"FILE" help:"The manx binary. By default it is built from the clone, or else found on PATH."`

	Workloads    []string `name:"workload" group:"Workload" default:"read-heavy" enum:"read-heavy,update-heavy,read-only" help:"One or more of read-heavy (95% reads), update-heavy (50%) and read-only."`
	Keys         int      `group:"Workload" default:"10000" help:"How many rows there are."`
	Replication  int      `group:"Workload" default:"3" help:"Replicas of each, if the keyspace has to be created."`
	Distribution string   `group:"Workload" default:"zipfian" enum:"zipfian,uniform" help:"How keys are chosen: zipfian (0.99) or uniform."`
	ValueSize    int      `group:"Workload" default:"1000" help:"Bytes in a value."`
	Sizes        string   `group:"Workload" default:"fixed" enum:"fixed,skewed" help:"With skewed, sizes are Zipfian up to twice --value-size, and most are short."`
	Consistency  string   `group:"Workload" default:"ONE" help:"A CQL level. Over HTTP, ONE and LOCAL_ONE mean weak, and all others strong; weak, bounded and strong may be named too."`
	Seed         uint64   `group:"Workload" default:"1" help:"Seed of the choice of keys and operations."`

	Rate     int           `group:"Load" default:"500" help:"Requests a second, in an open loop. 0 measures an idle proxy."`
	Workers  int           `group:"Load" placeholder:"N" help:"Run a closed loop of so many workers instead, to find the peak rate."`
	Duration time.Duration `group:"Load" default:"10s" help:"Length of each turn."`
	WarmUp   time.Duration `group:"Load" default:"2s" help:"Unmeasured load before each turn, whose clients and sidecars are new."`
	Rounds   int           `group:"Load" default:"3" help:"Turns for each target."`

	Lab         string        `group:"Lab" default:"cassandra" enum:"cassandra,stand-in" help:"What to start if no cluster is named: cassandra or stand-in."`
	Faults      []string      `name:"fault" group:"Lab" default:"none" enum:"none,pauses,slow,kill" help:"One or more of none, pauses (each second the next node freezes for 200 ms), slow (one node runs a fifth of the time) and kill (one dies a third into each turn)."`
	Cassandra   cluster.Flags `embed:"" group:"Lab"`
	Nodes       int           `group:"Lab" default:"3" help:"Stand-in nodes."`
	Tokens      int           `group:"Lab" default:"16" help:"Tokens of each stand-in."`
	ServiceTime time.Duration `group:"Lab" default:"0s" help:"How long a stand-in takes for a request."`
	Slots       int           `group:"Lab" default:"8" help:"How many it works on at a time."`

	Own config.Cassandra `embed:""`
}

// NewPlan returns the plan that the given flags make.
func NewPlan(flags ...string) (*Plan, error) {
	plan := &Plan{}
	return plan, config.ParseFlags(plan, flags)
}

// Validate reports the first setting that cannot work.
func (p *Plan) Validate() error {
	targets, err := p.targets()
	if err != nil {
		return err
	}
	_, levelErr := parseLevel(p.Consistency)
	hasFaults := slices.ContainsFunc(p.Faults, func(fault string) bool { return fault != "none" })
	isOwn := len(p.Own.ContactPoints) > 0 || slices.ContainsFunc(targets, target.isAddress)
	switch {
	case hasFaults && isOwn:
		return errors.New("--fault works only on the lab's own cluster; drop it, or --contact-points and every target that is an address")
	case p.Keys < 1 || p.Keys > 10_000_000:
		return errors.New("--keys must be from 1 to 10,000,000")
	case p.ValueSize < 1 || p.ValueSize > 4<<20:
		return errors.New("--value-size must be from 1 byte to 4 MiB")
	case min(p.Clients, p.Connections, p.Rounds, p.Replication, p.Tokens, p.Slots) < 1:
		return errors.New("--clients, --connections, --rounds, --replication, --tokens and --slots must be at least 1")
	case min(p.Rate, p.Workers) < 0 || min(p.WarmUp, p.ServiceTime) < 0:
		return errors.New("--rate, --workers, --warm-up and --service-time cannot be negative")
	case min(p.Duration, p.SpeculateAfter) <= 0:
		return errors.New("--duration and --speculate-after must be positive")
	case p.Nodes < 1 || p.Nodes > 254:
		return errors.New("--nodes must be from 1 to 254")
	case p.Lab != "stand-in" && (p.Nodes != cluster.Size || p.ServiceTime != 0):
		return errors.New("--nodes and --service-time need --lab stand-in")
	}
	return errors.Join(levelErr, p.Own.Check())
}

func (p *Plan) targets() (targets []target, err error) {
	names := p.Targets
	if len(names) == 0 {
		names = []string{"gocql", "gocql-speculative", "manx"}
	}
	for _, name := range names {
		t, err := parseTarget(name)
		if err != nil {
			return nil, err
		}
		targets = append(targets, t)
	}
	return targets, nil
}

func (p *Plan) describeLoad() string {
	if p.Workers > 0 {
		return fmt.Sprintf("%d workers at %s", p.Workers, strings.ToUpper(p.Consistency))
	}
	return fmt.Sprintf("%d requests/s at %s", p.Rate, strings.ToUpper(p.Consistency))
}
