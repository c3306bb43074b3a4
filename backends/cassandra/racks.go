package cassandra

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/selector"
)

// RackStats describes the sidecar's rack, and how much of its traffic leaves that.
type RackStats struct {
	// Name is the cluster's spelling of the rack. If there is none, Problem says why.
	Name    string `json:"name,omitempty"`
	Problem string `json:"problem,omitempty"`
	// Inside is the traffic with the nodes of that rack, and Outside that with all others.
	Inside  Traffic `json:"inside"`
	Outside Traffic `json:"outside"`
}

// Traffic counts requests, hedges and retries included, and the bytes of them and their replies before compression.
type Traffic struct {
	Requests int64 `json:"requests"`
	Bytes    int64 `json:"bytes"`
}

type trafficMeter struct{ requests, bytes atomic.Int64 }

func (m *trafficMeter) read() Traffic {
	return Traffic{Requests: m.requests.Load(), Bytes: m.bytes.Load()}
}

// Rack returns nil without [Config.Rack], and until the cluster is connected.
func (c *Cluster) Rack() *RackStats {
	t := c.Topology()
	if t == nil || c.config.Rack == "" {
		return nil
	}
	return &RackStats{Name: t.rack, Problem: t.rackProblem, Inside: c.inRack.read(), Outside: c.outOfRack.read()}
}

// meterFor returns where the traffic with a node is counted, or nil if it is not.
func (c *Cluster) meterFor(n *node) *trafficMeter {
	switch {
	case c.config.Rack == "":
		return nil
	case n.isInRack.Load():
		return &c.inRack
	default:
		return &c.outOfRack
	}
}

// findRack tells each node where it is, seen from the rack with the given name. A name that fits no single
// rack leaves all nodes equal: a pod in a zone without Cassandra must still be served.
func (t *Topology) findRack(name string) {
	var racks []string
	for _, place := range t.facts.nodes {
		if place.DataCenter == t.dataCenter && !slices.Contains(racks, place.Rack) {
			racks = append(racks, place.Rack)
		}
	}
	slices.Sort(racks)
	const listing = "--rack %q matches %s of data center %q, so no rack is preferred; set it to one of %q"
	switch matches := racksNamed(name, racks); len(matches) {
	case 0:
		t.rackProblem = fmt.Sprintf(listing, name, "no rack", t.dataCenter, racks)
	case 1:
		t.rack = matches[0]
	default:
		t.rackProblem = fmt.Sprintf(listing, name, "several racks", t.dataCenter, racks)
	}
	for i := range t.facts.nodes {
		at := &t.facts.nodes[i]
		place := selector.InOtherRack
		if t.rackProblem != "" || at.DataCenter != t.dataCenter {
			place = selector.Unplaced
		} else if at.Rack == t.rack {
			place = selector.InRack
		}
		replica := t.replicaOf(at)
		replica.SetPlace(place)
		t.nodes[replica].isInRack.Store(place == selector.InRack)
	}
}

// racksNamed returns the rack with exactly that name, or else all that are a longer or shorter spelling of it.
func racksNamed(name string, racks []string) []string {
	if slices.Contains(racks, name) {
		return []string{name}
	}
	return slices.DeleteFunc(slices.Clone(racks), func(rack string) bool {
		return !isShortFor(rack, name) && !isShortFor(name, rack)
	})
}

// isShortFor reports whether short is the last part of a zone's name, as 1a and a are of us-east-1a.
func isShortFor(short, zone string) bool {
	region, isSuffix := strings.CutSuffix(strings.ToLower(zone), strings.ToLower(short))
	if !isSuffix || short == "" {
		return false
	}
	if region == "" {
		return true
	}
	last := rune(region[len(region)-1])
	isLetterAfterDigit := unicode.IsDigit(last) && unicode.IsLetter(rune(short[0]))
	return last == '-' || last == '_' || isLetterAfterDigit
}
