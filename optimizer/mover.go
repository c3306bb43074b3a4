package optimizer

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/manx-proxy/manx/internal/support/pause"
	"github.com/manx-proxy/manx/optimizer/api"
)

// mover moves one cluster's leader, under every safeguard.
type mover struct {
	*service
	// calmSince is when this optimizer became the decider, or last saw the leader change.
	calmSince time.Time
	leader    string
}

func (s *service) watchEtcd(ctx context.Context) {
	m := &mover{service: s}
	for next := time.Now(); pause.Until(ctx, next); next = time.Now().Add(s.Interval) {
		began := time.Now()
		if database, target := m.consider(ctx); target != "" {
			m.move(ctx, database, target, time.Since(began)*3/2+100*time.Millisecond)
		}
	}
}

func (s *service) update(name string, change func(*database)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if db := s.databases[name]; db != nil {
		change(db)
	}
}

// consider returns the member that leadership may be moved to now, if there is one.
func (m *mover) consider(ctx context.Context) (name, target string) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	health, err := m.Etcd.Inspect(ctx)
	if err != nil {
		m.calmSince = time.Time{} // nobody knows what has happened meanwhile
		return "", ""
	}
	m.update(health.Database, func(db *database) {
		db.peerRTT = health.PeerRTT
		db.reportedLeader = health.Leader
		if db.incumbent == health.Leader { // or else the advice was weighed against another leader
			target = db.Leader
		}
	})
	if !m.MoveLeaders {
		return "", ""
	}
	obstacle := m.obstacle(ctx, health, target)
	m.update(health.Database, func(db *database) { db.Move = obstacle })
	if obstacle != "" {
		return "", ""
	}
	return health.Database, target
}

// obstacle says why leadership must not be moved to the target now.
func (m *mover) obstacle(ctx context.Context, health api.Health, target string) string {
	decides, err := m.Etcd.Claim(ctx, max(4*m.Interval, 5*time.Second))
	if err != nil || !decides {
		m.calmSince = time.Time{}
	} else if m.calmSince.IsZero() || health.Leader != m.leader {
		m.calmSince = time.Now()
		m.leader = health.Leader
	}
	switch {
	case err != nil:
		return fmt.Sprintf("cannot become the decider: %v", err)
	case !decides:
		return "another optimizer decides"
	case target == "" || target == health.Leader:
		return "no move is needed"
	case len(health.Unhealthy) > 0:
		return fmt.Sprintf("%q are unhealthy", health.Unhealthy)
	case !slices.Contains(health.CaughtUp, target):
		return target + " has not caught up"
	}
	// A new leader restarts every lease, so moves closer together than that would keep one alive for ever.
	lease, err := m.Etcd.LongestLease(ctx)
	if err != nil {
		return fmt.Sprintf("cannot read the leases: %v", err)
	}
	if cooldown := max(m.Cooldown, lease+lease/2+m.Interval); time.Since(m.calmSince) < cooldown {
		return fmt.Sprintf("cooling down for %v since the last change of leader or decider", cooldown)
	}
	return ""
}

// move announces a move more than one sync ahead, takes one last look, and makes it.
func (m *mover) move(ctx context.Context, name, target string, lastLook time.Duration) {
	at := time.Now().Add(m.Interval + m.Interval/4 + lastLook)
	m.update(name, func(db *database) {
		db.moveAt = at
		db.Move = "a move is announced"
	})
	defer m.update(name, func(db *database) { db.moveAt = time.Time{} })
	if !pause.Until(ctx, at.Add(-lastLook)) {
		return
	}
	// If the look overruns, sidecars would stop holding their writes before the move is over.
	_, stillTarget := m.consider(ctx)
	isOverrun := time.Since(at) > 250*time.Millisecond
	if stillTarget != target || isOverrun || !pause.Until(ctx, at) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	err := m.Etcd.Move(ctx, target)
	m.calmSince = time.Now()
	if err != nil {
		m.totals.failedMoves.Inc()
		m.Log.Warn("cannot move the leader", "database", name, "to", target, "cause", err)
		return
	}
	m.totals.moves.Inc()
	m.Log.Info("moved the leader", "database", name, "from", m.leader, "to", target)
}
