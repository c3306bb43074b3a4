// Package doctor checks whether a cluster and a sidecar's settings fit together. It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/sidecar"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/proxy"
)

type severity string

const (
	fine    severity = "ok"
	warning severity = "warn"
	fault   severity = "FAIL"
)

// finding is the result of one check. Unless it is fine, its text ends with the fix.
type finding struct {
	severity severity
	subject  string
	text     string
}

// Run prints its findings, and returns an error if any is a fault.
func Run(ctx context.Context, s *config.Settings, out io.Writer) error {
	if len(s.ContactPoints) == 0 {
		return errors.New("doctor checks Cassandra only; name a node with --contact-points")
	}
	findings := examine(ctx, s)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	faults := 0
	for _, f := range findings {
		fmt.Fprintf(out, "%-4s  %-9s %s\n", f.severity, f.subject, printable(f.text))
		if f.severity == fault {
			faults++
		}
	}
	if faults > 0 {
		return fmt.Errorf("%d of %d checks failed", faults, len(findings))
	}
	return nil
}

// printable keeps names and messages from the cluster from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

func examine(ctx context.Context, s *config.Settings) []finding {
	quiet := slog.New(slog.DiscardHandler)
	clusterConfig, err := sidecar.ClusterConfig(s, quiet)
	if err == nil {
		_, err = sidecar.ListenerTLS(s, quiet)
	}
	if err != nil {
		return []finding{{fault, "files", err.Error()}}
	}
	cluster := cassandra.Connect(clusterConfig)
	defer cluster.Close()
	if err := firstAttempt(ctx, cluster); err != nil {
		return []finding{{fault, "cluster", err.Error()}}
	}
	t := cluster.Topology()
	findings := []finding{
		{fine, "cluster", fmt.Sprintf("%q, data center %q", t.ClusterName(), t.DataCenter())},
		checkLogin(ctx, s, cluster),
		checkTLS(s),
	}
	for _, problem := range t.Warnings() {
		findings = append(findings, finding{warning, "routing", problem + ", so all local nodes are ranked in place of a key's replicas; " +
			"only Murmur3Partitioner with SimpleStrategy or NetworkTopologyStrategy is routed by key"})
	}
	nodes := visitNodes(ctx, cluster)
	return slices.Concat(findings, checkReach(nodes, cluster.Tunnel()), compare(nodes, checkVersion), compare(nodes, checkTablets),
		compare(nodes, checkDiscovery), compare(nodes, checkPlugin), compare(nodes, checkSnitch), checkSpeculation(cluster))
}

// checkSpeculation needs the nodes to have been visited, which shows whether the plugin ranks replicas.
func checkSpeculation(cluster *cassandra.Cluster) (findings []finding) {
	for _, table := range cluster.SlowTables() {
		findings = append(findings, finding{warning, "quorums", fmt.Sprintf("with speculative_retry = '%s', a quorum read "+
			"of %s waits for a frozen replica; run: %s", table.SpeculativeRetry, table.Name, table.Fix)})
	}
	switch {
	case findings != nil:
		return findings
	case cluster.RanksReplicas():
		return []finding{{fine, "quorums", "the plugin ranks the replicas of each read, and caps the wait for a frozen one"}}
	default:
		return []finding{{fine, "quorums", "no table's speculative_retry makes a quorum read wait for a frozen replica"}}
	}
}

func firstAttempt(ctx context.Context, cluster *cassandra.Cluster) error {
	for {
		select {
		case <-cluster.Connected():
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
		if err := cluster.Ready(); err != nil && !errors.Is(err, cassandra.ErrConnecting) {
			return err
		}
	}
}

func checkLogin(ctx context.Context, s *config.Settings, cluster *cassandra.Cluster) finding {
	switch {
	case !s.LendsLogin() && s.TLSCertFile != "" && ignoresPasswords(ctx, cluster):
		return finding{fault, "login", strings.TrimPrefix(cassandra.ErrCertificateLogin.Error(), "manx: ")}
	case cluster.Authenticator() == "":
		return finding{fine, "login", "the cluster asks for none"}
	case s.LendsLogin():
		return finding{fine, "login", "accepted, and lent to every client"}
	default:
		return finding{fine, "login", "accepted; each client logs in with its own role"}
	}
}

// ignoresPasswords connects to each node as a client without credentials would.
func ignoresPasswords(ctx context.Context, cluster *cassandra.Cluster) bool {
	framing := cluster.Own().Profile().Framing
	session, err := cluster.Session(cassandra.Profile{Framing: framing})
	if err != nil {
		return false
	}
	defer session.Release()
	return slices.Contains(onEachNode(cluster, func(replica *proxy.Replica) bool {
		_, err := session.Ask(ctx, replica, frame.New(framing.Version, frame.OpOptions).Frame())
		return errors.Is(err, cassandra.ErrCertificateLogin)
	}), true)
}

func checkTLS(s *config.Settings) finding {
	switch {
	case !s.UsesTLS():
		return finding{fine, "tls", "not used towards the nodes"}
	case !s.TLSHostCheck:
		return finding{warning, "tls", "any certificate of a trusted authority passes for a node's; use --tls-server-name in place of --no-tls-host-check"}
	default:
		return finding{fine, "tls", "the nodes' certificates and names are checked"}
	}
}
