// Package etcd is the sidecar's side of an etcd cluster: its members, its leader, and key-value
// requests to them. It speaks etcd's gRPC API itself, since the client library balances and
// retries in ways of its own.
package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/support/pause"
	"github.com/manx-proxy/manx/proxy"
)

const rediscoverEvery = 10 * time.Second

// Config says how to reach a cluster.
type Config struct {
	// Endpoints are the URLs of one or more members. The others are discovered.
	Endpoints []string
	// Login, if set, returns the name and password to log in with.
	Login func() (username, password string)
	// TLS returns the settings for a new connection to a host whose URL starts with https.
	TLS func(host string) *tls.Config
	// Dial, if set, replaces TCP.
	Dial func(ctx context.Context, address string) (net.Conn, error)

	Dispatcher                                       *proxy.Dispatcher
	ConnectTimeout, RequestTimeout, ReadinessTimeout time.Duration
	Log                                              *slog.Logger
}

// Cluster is a live view of a cluster. It is safe for concurrent use.
type Cluster struct {
	config Config
	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	view      atomic.Pointer[view]
	connected chan struct{}
	failure   atomic.Error
	heardAt   atomic.Time
	leadership
	traffic
	// deciderLease belongs to the goroutine that calls Claim.
	deciderLease int64
}

// view is an unchanging snapshot of the membership.
type view struct {
	clusterID uint64
	members   map[uint64]*member
	byReplica map[*proxy.Replica]*member
	group     *proxy.Group
	// absent names the voters that have not started, or have no usable URL.
	absent []string
}

func (v *view) database() string { return fmt.Sprintf("etcd/%x", v.clusterID) }

func (v *view) sorted() []*member {
	return slices.SortedFunc(maps.Values(v.members), func(a, b *member) int { return strings.Compare(a.name, b.name) })
}

// Connect starts to follow a cluster, and keeps trying until Close.
func Connect(config Config) *Cluster {
	c := &Cluster{config: config, connected: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.failure.Store(errors.New("connecting to etcd"))
	c.leader.Store(newLeader(0, 0))
	c.tasks.Go(c.followMembership)
	return c
}

// Connected is closed once the members are known.
func (c *Cluster) Connected() <-chan struct{} { return c.connected }

// Ready returns nil if requests can be served, or else why not.
func (c *Cluster) Ready() error {
	switch {
	case c.view.Load() == nil:
		return c.failure.Load()
	case time.Since(c.heardAt.Load()) > c.config.ReadinessTimeout+2*pollEvery:
		return errors.New("no etcd member answers")
	default:
		return nil
	}
}

// Replicas returns the voting members, by name.
func (c *Cluster) Replicas() (replicas []*proxy.Replica) {
	if v := c.view.Load(); v != nil {
		for _, m := range v.sorted() {
			replicas = append(replicas, m.replica)
		}
	}
	return replicas
}

// Leaders returns the member that leads, if one is known, by the database's name.
func (c *Cluster) Leaders() map[string]string {
	if v := c.view.Load(); v != nil {
		return map[string]string{v.database(): c.leaderName()}
	}
	return nil
}

// Close drops every connection.
func (c *Cluster) Close() {
	c.cancel()
	c.tasks.Wait()
}

func (c *Cluster) followMembership() {
	for failing := false; ; {
		err := c.discover()
		wait := rediscoverEvery
		if err != nil && c.ctx.Err() == nil {
			err = fmt.Errorf("%w; check that etcd is up, and the --etcd-* settings", err)
			c.failure.Store(err)
			if !failing {
				c.config.Log.Error(fmt.Sprintf("waiting for etcd: %v", err))
			}
			wait = time.Second
		}
		failing = err != nil
		if !pause.For(c.ctx, wait) {
			return
		}
	}
}

// discover asks a known member for the list of all, or else an endpoint.
func (c *Cluster) discover() (err error) {
	if v := c.view.Load(); v != nil {
		for _, m := range v.members {
			if m.roundTrip() > 0 && c.discoverThrough(m) == nil {
				return nil
			}
		}
	}
	for _, url := range c.config.Endpoints {
		var seed *member
		seed, err = c.dial(0, url, url)
		if err == nil {
			err = c.discoverThrough(seed)
			seed.close()
		}
		if err == nil {
			return nil
		}
		err = fmt.Errorf("%s: %w", url, err)
	}
	return err
}

func (c *Cluster) discoverThrough(source *member) error {
	ctx, cancel := context.WithTimeout(c.ctx, c.config.ConnectTimeout)
	defer cancel()
	list, err := pb.NewClusterClient(source.conn).MemberList(ctx, &pb.MemberListRequest{})
	if err != nil {
		return err
	}
	// Without this right, the leader could never be found.
	if _, err := pb.NewMaintenanceClient(source.conn).Status(ctx, &pb.StatusRequest{}); err != nil {
		return fmt.Errorf("reading its status: %w", err)
	}
	if old := c.view.Load(); old != nil && old.clusterID != list.Header.ClusterId {
		return fmt.Errorf("it belongs to cluster %x, not to %x", list.Header.ClusterId, old.clusterID)
	}
	return c.adopt(list, source.url)
}

// adopt publishes a new view, keeping the members that have not changed.
func (c *Cluster) adopt(list *pb.MemberListResponse, sourceURL string) error {
	old := c.view.Load()
	next := &view{clusterID: list.Header.ClusterId, members: map[uint64]*member{}, byReplica: map[*proxy.Replica]*member{}}
	var replicas []*proxy.Replica
	for _, listed := range list.Members {
		if listed.IsLearner {
			continue
		}
		name := uniqueName(listed, list.Members)
		if len(listed.ClientURLs) == 0 {
			next.absent = append(next.absent, name)
			continue
		}
		url := chooseURL(listed.ClientURLs, sourceURL)
		if len(list.Members) == 1 {
			url = sourceURL // a lone member is best reached the way it just was
		}
		m := old.member(listed.ID)
		if m == nil || m.url != url {
			var err error
			m, err = c.dial(listed.ID, name, url)
			if err != nil {
				c.config.Log.Warn("leaving out an etcd member", "member", name, "cause", err)
				next.absent = append(next.absent, name)
				continue
			}
			c.tasks.Go(func() { c.poll(m, next.clusterID) })
		}
		next.members[m.id] = m
		next.byReplica[m.replica] = m
		replicas = append(replicas, m.replica)
	}
	if len(replicas) == 0 {
		return errors.New("no member has a usable client URL")
	}
	next.group = proxy.NewGroup(replicas, nil)
	c.heardAt.Store(time.Now())
	c.view.Store(next)
	if old == nil {
		close(c.connected)
		return nil
	}
	for id, m := range old.members {
		if next.members[id] != m {
			m.close()
		}
	}
	return nil
}

func (v *view) member(id uint64) *member {
	if v == nil {
		return nil
	}
	return v.members[id]
}

// chooseURL takes a URL of the scheme that is in use: a password must not leave TLS.
func chooseURL(urls []string, inUse string) string {
	scheme, _, _ := strings.Cut(inUse, "://")
	if i := slices.IndexFunc(urls, func(url string) bool { return strings.HasPrefix(url, scheme+"://") }); i >= 0 {
		return urls[i]
	}
	_, address, _ := strings.Cut(urls[0], "://")
	return scheme + "://" + address
}

func uniqueName(m *pb.Member, all []*pb.Member) string {
	if m.Name == "" || slices.ContainsFunc(all, func(other *pb.Member) bool { return other != m && other.Name == m.Name }) {
		return fmt.Sprintf("%x", m.ID)
	}
	return m.Name
}
