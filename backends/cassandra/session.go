package cassandra

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/sync/singleflight"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
	"github.com/manx-proxy/manx/proxy"
)

const (
	// sessionLinger is how long a session outlives its last user, for the next to reuse.
	sessionLinger = time.Minute
	// unusedFactor is for how many idle timeouts an unused connection is kept.
	unusedFactor = 10
	// maxOpening keeps a storm of logins, each a costly hash on a node, from timing each other out.
	maxOpening = 4
)

var errNoAnswer = errors.New("the node did not answer")

// ErrTooManySessions is why a new profile is refused.
var ErrTooManySessions = errors.New("too many combinations of role and keyspace are in use; raise --max-sessions")

// Profile is the state that a node keeps for a connection. Clients with equal profiles can share one.
// A login is part of it, so two roles never do.
type Profile struct {
	frame.Framing
	Keyspace string
	// Token is the client's answer to a request for a login, unless OwnLogin lends it the sidecar's.
	Token    string
	OwnLogin bool
}

// Session is the connections of one profile. It is safe for concurrent use.
type Session struct {
	cluster *Cluster
	profile Profile
	// proven is set once a node has accepted the profile.
	proven       atomic.Bool
	opens        singleflight.Group
	awaitingOpen atomic.Int32
	// pools is replaced whole, so requests read it without a lock.
	pools atomic.Pointer[map[*proxy.Replica]*pool]

	mu         sync.Mutex
	users      int
	releasedAt time.Time
	closed     bool
}

// Session returns the shared session of a profile. The caller must release it.
func (c *Cluster) Session(profile Profile) (*Session, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessions[profile]
	if s == nil {
		if len(c.sessions) > c.config.MaxSessions {
			return nil, ErrTooManySessions
		}
		s = &Session{cluster: c, profile: profile}
		s.pools.Store(&map[*proxy.Replica]*pool{})
		c.sessions[profile] = s
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users++
	return s, nil
}

// Own returns the session of the sidecar's own queries, which needs no release.
func (c *Cluster) Own() *Session { return c.own }

// Profile returns the session's profile.
func (s *Session) Profile() Profile { return s.profile }

// Release ends one use. Requests under way still finish.
func (s *Session) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users--
	s.releasedAt = time.Now()
}

// Prove is Verify, unless a node has accepted the profile before.
func (s *Session) Prove(ctx context.Context) error {
	if s.proven.Load() {
		return nil
	}
	return s.awaitOpen(ctx, s.cluster.proving)
}

// Verify has a node accept the profile now, on a new connection. Calls at the same time share one.
// A node's refusal is a [*frame.Error].
func (s *Session) Verify(ctx context.Context) error { return s.awaitOpen(ctx, s.cluster.verifying) }

func (s *Session) awaitOpen(ctx context.Context, slots chan struct{}) error {
	s.awaitingOpen.Inc()
	defer s.awaitingOpen.Dec()
	select {
	case result := <-s.opens.DoChan("", func() (any, error) { return nil, s.open(slots) }):
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Session) open(slots chan struct{}) error {
	c := s.cluster
	slots <- struct{}{}
	defer func() { <-slots }()
	if s.awaitingOpen.Load() == 0 {
		return context.Canceled
	}
	options := s.dialOptions()
	options.loginTurn = make(chan struct{}, 1)
	_, err := firstToAnswer(c.ctx, shuffled(c.Topology().LocalNodes()), func(ctx context.Context, r *proxy.Replica) (any, error) {
		conn, err := c.dial(ctx, r.Address(), options)
		if err == nil {
			s.pool(r).adopt(conn)
		}
		return nil, err
	}, func(any) {})
	if err == nil {
		s.proven.Store(true)
	}
	return err
}

// IsLockedOut reports whether the session has no connection left, and its login is no longer accepted.
func (s *Session) IsLockedOut() bool {
	refused := false
	for _, p := range *s.pools.Load() {
		if p.pick() != nil {
			return false
		}
		refused = refused || hasCode(p.lastFailure(), frame.BadCredentials)
	}
	return refused
}

// Reach says whether a frame for the replica would leave now, and starts to connect if not.
func (s *Session) Reach(r *proxy.Replica) proxy.Reach { return s.pool(r).reach() }

// Send queues a frame for the attempt's replica. If it reports false, the frame has not left and
// the receiver will not be called.
func (s *Session) Send(e Exchange, b *wire.Batch) bool {
	c := s.pool(e.Attempt.Replica()).pick()
	return c != nil && c.send(e, b)
}

// Ask sends a frame to a replica and waits for the answer, which may be an ERROR.
func (s *Session) Ask(ctx context.Context, r *proxy.Replica, request frame.Frame) (frame.Frame, error) {
	c, err := s.pool(r).await(ctx)
	if err != nil {
		return nil, err
	}
	answer := make(mailbox, 1)
	deadline := time.Now().Add(s.cluster.config.RequestTimeout)
	if !c.send(Exchange{Request: request, Receiver: answer, Deadline: deadline}, nil) {
		return nil, errNoAnswer
	}
	select {
	case reply := <-answer:
		if reply == nil {
			return nil, errNoAnswer
		}
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type mailbox chan frame.Frame

func (m mailbox) Receive(_ proxy.Attempt, reply frame.Frame, _ *wire.Batch) { m <- slices.Clone(reply) }

func (s *Session) dialOptions() dialOptions {
	return dialOptions{Profile: s.profile, outliveKeyspace: s.proven.Load()}
}

func (s *Session) pool(r *proxy.Replica) *pool {
	if p := (*s.pools.Load())[r]; p != nil {
		return p
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	pools := maps.Clone(*s.pools.Load())
	if pools[r] == nil {
		pools[r] = &pool{session: s, address: r.Address(), closed: s.closed}
		s.pools.Store(&pools)
	}
	return pools[r]
}

// check looks after the pools. It closes those of nodes that have left, and those that have long been
// unused, since a fleet has thousands of sidecars. The last one stays, for a quiet client's next request.
func (s *Session) check(now time.Time) {
	s.mu.Lock()
	inUse := s.users > 0
	s.mu.Unlock()
	for r, p := range *s.pools.Load() {
		isMember := s.cluster.Topology().replicas[r.Address()] == r
		p.check(now, inUse && isMember)
		isUnused := now.Sub(p.wantedAt) > unusedFactor*s.cluster.config.IdleTimeout && len(*s.pools.Load()) > 1
		if (!isMember || isUnused) && p.closeIfIdle() {
			s.forget(r)
		}
	}
}

func (s *Session) forget(r *proxy.Replica) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pools := maps.Clone(*s.pools.Load())
	delete(pools, r)
	s.pools.Store(&pools)
}

func (s *Session) closeIfUnused(now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users > 0 {
		return false
	}
	pools := slices.Collect(maps.Values(*s.pools.Load()))
	isWorthKeeping := func(p *pool) bool {
		return !p.isIdle() || len(p.list()) > 0 && now.Sub(s.releasedAt) < sessionLinger
	}
	if slices.ContainsFunc(pools, isWorthKeeping) {
		return false
	}
	s.closed = true
	for _, p := range pools {
		p.close()
	}
	return true
}
