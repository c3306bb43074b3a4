package cql

import (
	"hash/maphash"

	"github.com/manx-proxy/manx/internal/cqltext"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/placement"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/selector"
)

// slowFactor stretches the timeout for DDL and TRUNCATE, which Cassandra allows a minute.
const slowFactor = 6

// aim fills in the dispatcher's view of a request. The key is nil if it is not known.
func (r *request) aim(s cqltext.Summary, key []byte) {
	config := &r.client.server.config
	r.Class = classify(s, key != nil, r.consistency)
	if r.Group = r.advisedGroup(s.Keyspace, key); r.Group == nil {
		r.Group = config.Cluster.Topology().Group(s.Keyspace, key)
	}
	r.Pinned, r.Partition = r.Class == selector.Conditional && key != nil, 0
	if r.Pinned {
		r.Partition = maphash.Comparable(seed, [...]uint64{maphash.String(seed, s.Keyspace), maphash.String(seed, s.Table), maphash.Bytes(seed, key)})
	}
	r.Repeatable = s.Verb == cqltext.Select || s.Verb == cqltext.Use
	r.Hedgeable = r.Repeatable && r.Class != selector.Conditional
	r.atomic = s.Verb == cqltext.Modify && !s.Spread && !s.Conditional
	r.Timeout = config.RequestTimeout
	if s.Verb == cqltext.Other {
		r.Timeout *= slowFactor
	}
}

func classify(s cqltext.Summary, hasKey bool, level frame.Consistency) selector.Class {
	switch {
	case s.Verb == cqltext.Select && level.IsSerial(), s.Verb == cqltext.Modify && s.Conditional:
		return selector.Conditional
	case s.Verb == cqltext.Modify:
		return selector.Write
	case s.Verb != cqltext.Select:
		return selector.Other
	case !hasKey || s.Spread:
		return selector.Scan
	case level.IsWeak():
		return selector.WeakRead
	default:
		return selector.StrongRead
	}
}

// advisedGroup returns the key's replicas where the optimizer recommends, if the request may go there.
func (r *request) advisedGroup(keyspace string, key []byte) *proxy.Group {
	config := &r.client.server.config
	if config.Leaders == nil {
		return nil
	}
	// For plain quorums, a detour through another data center nearly always loses.
	operation, mayLeave := placement.WeakRead, !r.isLocal && config.StrongToLeader
	switch r.Class {
	case selector.StrongRead:
		operation = placement.StrongRead
	case selector.Write:
		operation = placement.Write
	case selector.Conditional:
		operation, mayLeave = placement.MultiWrite, !r.isLocal
	}
	return config.Leaders.Route(keyspace, key, operation, mayLeave)
}
