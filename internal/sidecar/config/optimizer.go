package config

import "time"

// Leaders links a sidecar to the optimizer.
//
//nolint:lll // A struct tag cannot be wrapped, and these hold the help text.
type Leaders struct {
	Optimizer   string `group:"Leaders" placeholder:"URL" help:"The optimizer to report to and take advice from."`
	Token       string `name:"optimizer-token" group:"Leaders" placeholder:"TEXT" help:"Its bearer token."`
	TokenFile   string `name:"optimizer-token-file" group:"Leaders" placeholder:"FILE" help:"File that holds it."`
	Location    string `group:"Leaders" placeholder:"NAME" help:"Where this sidecar is. By default, Cassandra's local data center."`
	LeaderSites string `group:"Leaders" default:"data-center" enum:"data-center,rack" help:"What the optimizer chooses among on Cassandra: ${enum}."`
	StrongRoute string `group:"Leaders" default:"local" enum:"local,leader" help:"With leader, plain strong reads and writes follow advice into another data center."`
}

func (l *Leaders) rules() []rule {
	return []rule{
		{
			l.Optimizer == "" || isURL(l.Optimizer, "http", "https"),
			"--optimizer takes a URL with a port, such as http://127.0.0.1:8100",
		},
		valueOrFile("--optimizer-token", l.Token, l.TokenFile),
	}
}

// Optimizer are the settings of the optimizer.
//
//nolint:lll // A struct tag cannot be wrapped, and these hold the help text.
type Optimizer struct {
	Bind         string        `name:"optimizer-bind" default:"127.0.0.1:8100" help:"Address to serve on."`
	Token        string        `name:"optimizer-token" placeholder:"TEXT" help:"Bearer token that callers must send. Needed off loopback."`
	TokenFile    string        `name:"optimizer-token-file" placeholder:"FILE" help:"File that holds it."`
	Interval     time.Duration `default:"10s" help:"How often sidecars report, and choices are reconsidered."`
	RTT          string        `name:"rtt" placeholder:"FILE" help:"CSV matrix of round trips in ms, for pairs of sites that nobody measures."`
	MoveLeaders  bool          `help:"Move etcd's leadership to the recommended member."`
	MoveCooldown time.Duration `default:"5m" help:"Least time between two moves. Long leases make it longer."`
	QuorumOracle string        `placeholder:"FILE" help:"What manx-lab train made of your cluster, for adaptive quorums."`
	Etcd         Etcd          `embed:""`
}

// Validate reports the first setting that cannot work.
func (o *Optimizer) Validate() error {
	portRules := tokenRules("--optimizer-bind", o.Bind, "--optimizer-token", o.Token, o.TokenFile)
	return firstBroken(portRules, o.Etcd.rules(), []rule{
		{100*time.Millisecond <= o.Interval && o.Interval <= time.Hour, "--interval must be from 100ms to 1h"},
		{o.MoveCooldown > 0, "--move-cooldown must be positive"},
		{!o.MoveLeaders || len(o.Etcd.Endpoints) > 0, "--move-leaders needs --etcd-endpoints"},
	})
}
