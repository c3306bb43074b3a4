package quorum

import (
	"bytes"
	"time"

	"github.com/manx-proxy/manx/keyvalue"
)

// These are part of the protocol: all sidecars of a table must have the same.
const (
	leaseTime = 3 * time.Second
	// unusedLeaseTime is for a table that has never had a configuration, and so should hardly notice.
	unusedLeaseTime = 20 * time.Second
)

// A request waits this long at most for a lease that has run out to be renewed.
const renewalWait = time.Second

// expiry is how long it takes for other sidecars' leases to run out, even if their clocks are slow.
func expiry(leaseTime time.Duration) time.Duration { return leaseTime + leaseTime/10 }

// lease is the right to use a configuration for a while. It stands in for the paper's epoch check in
// the storage nodes, which stock Cassandra cannot make.
type lease struct {
	config
	stored []byte
	// askedAt is when the read began, which no later epoch can have preceded. seenAt is when a read
	// first returned this epoch, after which none returns an earlier one.
	askedAt, seenAt time.Time
	// hasWrongN says that the keyspace no longer has N replicas.
	hasWrongN bool
}

// noLease has the quorums that are safe under any configuration.
var noLease = &lease{config: config{Tail: rule{Pair: Pair{everyReplica, everyReplica}}}}

func (l *lease) length() time.Duration {
	if l.stored == nil {
		return unusedLeaseTime
	}
	return leaseTime
}

// holds reports whether the lease is still valid. It asks both clocks: the wall clock may be set back,
// and the monotonic one stops with the machine.
func (l *lease) holds(now time.Time) bool {
	return l != noLease && max(now.Sub(l.askedAt), now.Round(0).Sub(l.askedAt)) < l.length()
}

// validLease returns the lease, after renewing it if it has run out. If that fails, it returns noLease.
func (t *Table) validLease() *lease {
	l := t.lease.Load()
	if !l.holds(t.runtime.Now()) {
		t.urgeRenewal()
		t.awaitRenewal()
		l = t.lease.Load()
		if !l.holds(t.runtime.Now()) {
			return noLease
		}
	}
	if l.hasWrongN {
		return noLease
	}
	return l
}

// urgeRenewal starts one renewal for all requests, so that they do not double the load on a cluster in trouble.
func (t *Table) urgeRenewal() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now := t.runtime.Now(); t.urgedAt.IsZero() && now.Sub(t.refusedAt) > tick {
		t.urgedAt = now
		t.runtime.Go(func() {
			t.renew()
			t.mu.Lock()
			defer t.mu.Unlock()
			t.urgedAt = time.Time{}
		})
	}
}

// awaitRenewal waits up to renewalWait for the urged renewal. It polls, since a simulated task cannot
// block on a channel.
func (t *Table) awaitRenewal() {
	isWorthAWait := func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.runtime.Now().Sub(t.urgedAt) < renewalWait
	}
	for isWorthAWait() {
		if !t.runtime.Sleep(2 * time.Millisecond) {
			return
		}
	}
}

func (t *Table) keepLease() {
	t.renew()
	for t.runtime.Sleep(t.lease.Load().length() / 3) {
		t.renew()
	}
}

func (t *Table) renew() {
	l := &lease{askedAt: t.runtime.Now()}
	n := t.store.Replicas()
	response, err := t.store.Do(keyvalue.Request{Key: configKey}, Majority)
	l.stored = response.Value
	l.seenAt = t.runtime.Now()
	if isAnswer(err) {
		l.config, err = parseConfig(l.stored, n)
		l.hasWrongN = l.N != n
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	held := t.lease.Load()
	switch {
	case err != nil:
		t.refusedAt = l.seenAt
		if !held.holds(l.seenAt) || l.stored != nil {
			t.Log.Warn("cannot read the table's quorums, so strong requests wait for every replica",
				"table", t.Name, "cause", err)
		}
		return
	case l.askedAt.Before(held.askedAt):
		return
	case held != noLease && bytes.Equal(l.stored, held.stored):
		l.seenAt = held.seenAt
	case held != noLease && l.Version != held.Version:
		t.noteChange(l)
	}
	t.lease.Store(l)
}
