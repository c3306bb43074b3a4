package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/proxy"
)

// node is what one node says of itself.
type node struct {
	address   string
	err       error
	version   string
	hasPlugin bool
	// settings is nil if settingsErr says why they cannot be read.
	settings    map[string]string
	settingsErr error
}

func visitNodes(ctx context.Context, cluster *cassandra.Cluster) []node {
	session := cluster.Own()
	replicas := cluster.Topology().LocalNodes()
	nodes := make([]node, len(replicas))
	var visits errgroup.Group
	visits.SetLimit(16)
	for i, replica := range replicas {
		visits.Go(func() error {
			nodes[i] = visit(ctx, cluster, session, replica)
			return nil
		})
	}
	_ = visits.Wait()
	return nodes
}

func visit(ctx context.Context, cluster *cassandra.Cluster, session *cassandra.Session, replica *proxy.Replica) node {
	n := node{address: replica.Address()}
	query := func(text string) ([][][]byte, error) {
		request, _ := cluster.AskForFeedback(nil, frame.Query(frame.V4, text))
		reply, err := session.Ask(ctx, replica, request)
		if err != nil {
			return nil, err
		}
		reply, feedback := cassandra.TakeFeedback(reply)
		n.hasPlugin = n.hasPlugin || feedback.Service > 0
		return frame.ParseRows(reply)
	}
	local, err := query("SELECT release_version FROM system.local")
	if err != nil {
		n.err = cluster.Advise(err)
		return n
	}
	for _, row := range local {
		n.version = string(row[0])
	}
	var settings [][][]byte
	settings, n.settingsErr = query("SELECT name, value FROM system_views.settings WHERE name IN ('endpoint_snitch', 'dynamic_snitch')")
	n.settings = map[string]string{}
	for _, row := range settings {
		n.settings[string(row[0])] = string(row[len(row)-1])
	}
	return n
}

func checkReach(nodes []node) (findings []finding) {
	for _, n := range nodes {
		if n.err != nil {
			findings = append(findings, finding{fault, "nodes", n.err.Error()})
		}
	}
	if findings == nil {
		return []finding{{fine, "nodes", fmt.Sprintf("all %d in the data center answer", len(nodes))}}
	}
	return findings
}

// compare checks each node that answered, and names the nodes only where their findings differ.
func compare(nodes []node, check func(node) finding) (findings []finding) {
	addresses := map[finding][]string{}
	for _, n := range nodes {
		if n.err != nil {
			continue
		}
		f := check(n)
		if addresses[f] = append(addresses[f], n.address); !slices.Contains(findings, f) {
			findings = append(findings, f)
		}
	}
	for i, f := range findings {
		if len(findings) > 1 {
			findings[i].text = strings.Join(addresses[f], ", ") + ": " + f.text
		}
	}
	return findings
}

func (n node) isAtLeast(release ...int) bool {
	own := make([]int, 3)
	_, _ = fmt.Sscanf(n.version, "%d.%d.%d", &own[0], &own[1], &own[2]) // what is missing stays zero
	return slices.Compare(own, release) >= 0
}

func checkVersion(n node) finding {
	if !n.isAtLeast(4) {
		return finding{warning, "version", "Cassandra " + n.version + " has no protocol v5, and manx is not tested on it; upgrade to 4.1 or 5.0"}
	}
	return finding{fine, "version", "Cassandra " + n.version}
}

func checkPlugin(n node) finding {
	const without = "not installed, so replicas are ranked by response times alone; "
	switch {
	case n.hasPlugin:
		return finding{fine, "plugin", "reports its queue and service time"}
	case n.isAtLeast(4, 1, 6):
		return finding{warning, "plugin", without + "docs/plugin.md says how to add it"}
	default:
		return finding{warning, "plugin", without + "it needs Cassandra 4.1.6 or later"}
	}
}

// checkSnitch finds the settings under which a replica does not read its own copy.
func checkSnitch(n node) finding {
	const fix = "; change endpoint_snitch to GossipingPropertyFileSnitch, keeping the data center and rack names"
	snitch := n.settings["endpoint_snitch"]
	switch {
	case n.settingsErr != nil:
		return finding{warning, "snitch", fmt.Sprintf("unknown (%v); grant the role SELECT on system_views.settings, "+
			"or see in cassandra.yaml that endpoint_snitch is not SimpleSnitch", n.settingsErr)}
	case !strings.HasSuffix(snitch, "SimpleSnitch"):
		return finding{fine, "snitch", snitch + " lets the chosen replica read its own copy"}
	case n.settings["dynamic_snitch"] == "false":
		return finding{fault, "snitch", "SimpleSnitch without the dynamic snitch reads in ring order, so choosing a replica changes nothing" + fix}
	default:
		return finding{warning, "snitch", "with SimpleSnitch the chosen replica often reads from another, which loses much of the gain" + fix}
	}
}
