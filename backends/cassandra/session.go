package cassandra

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
	"github.com/manx-proxy/manx/proxy"
)

// sessionLinger is how long a session outlives its last user, for the next to reuse.
const sessionLinger = time.Minute

var errNoAnswer = errors.New("the node did not answer")

// Profile is the state that a node keeps for a connection. Clients with equal profiles can share one.
type Profile struct {
	Keyspace string
}

// Session is the connections of one profile. It is safe for concurrent use.
type Session struct {
	cluster *Cluster
	profile Profile
	// proven is set once a node has accepted the profile.
	proven atomic.Bool
	// pools is replaced whole, so requests read it without a lock.
	pools atomic.Pointer[map[*proxy.Replica]*pool]

	mu         sync.Mutex
	users      int
	releasedAt time.Time
	closed     bool
}

// Session returns the shared session of a profile. The caller must release it.
func (c *Cluster) Session(profile Profile) *Session {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessions[profile]
	if s == nil {
		s = &Session{cluster: c, profile: profile}
		s.pools.Store(&map[*proxy.Replica]*pool{})
		c.sessions[profile] = s
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users++
	return s
}

// Profile returns the session's profile.
func (s *Session) Profile() Profile { return s.profile }

// Release ends one use. Requests under way still finish.
func (s *Session) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users--
	s.releasedAt = time.Now()
}

// Prove makes sure that a node has accepted the profile. A node's refusal is a [*frame.Error].
func (s *Session) Prove(ctx context.Context) error {
	if s.proven.Load() {
		return nil
	}
	nodes := shuffled(s.cluster.Topology().everyNode.Replicas())
	_, err := firstToAnswer(ctx, nodes, func(ctx context.Context, r *proxy.Replica) (*conn, error) {
		return s.pool(r).await(ctx)
	}, func(*conn) {})
	if err == nil {
		s.proven.Store(true)
	}
	return err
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
	return dialOptions{keyspace: s.profile.Keyspace, outliveKeyspace: s.proven.Load()}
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

// check looks after the pools, and closes those of nodes that have left once they are idle.
func (s *Session) check(now time.Time) {
	s.mu.Lock()
	inUse := s.users > 0
	s.mu.Unlock()
	for r, p := range *s.pools.Load() {
		isMember := s.cluster.Topology().replicas[r.Address()] == r
		p.check(now, inUse && isMember)
		if !isMember && p.isIdle() {
			p.close()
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
