// Package etcdlab runs real etcd members inside the process, one in each of several regions.
package etcdlab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/manx-proxy/manx/bench/wan"
	"github.com/manx-proxy/manx/placement"
)

// Each member has a loopback address to itself. Its peers reach it through a link that delays them.
const (
	clientPort = ":2379"
	peerPort   = ":2380"
	linkPort   = ":2381"
)

// Cluster is a running cluster.
type Cluster struct {
	Members []*Member
	rtt     placement.Matrix
	dir     string
}

// Start starts a member in each region, named after it. Pairs that the matrix lacks have no delay.
func Start(ctx context.Context, rtt placement.Matrix, regions ...string) (*Cluster, error) {
	c := &Cluster{rtt: rtt}
	if err := c.start(ctx, regions); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context, regions []string) (err error) {
	c.dir, err = os.MkdirTemp("", "manx-etcd-")
	if err != nil {
		return err
	}
	subnet := fmt.Sprintf("127.%d.%d.", 1+rand.N(254), rand.N(256))
	var peers []string
	for i, region := range regions {
		m := &Member{Region: region, ip: fmt.Sprint(subnet, i+1)}
		c.Members = append(c.Members, m)
		peers = append(peers, region+"=http://"+m.ip+linkPort)
	}
	for _, m := range c.Members {
		m.link, err = new(net.ListenConfig).Listen(ctx, "tcp", m.ip+linkPort)
		if err != nil {
			return err
		}
		go c.acceptPeers(m)
		if err := m.start(c.dir, strings.Join(peers, ",")); err != nil {
			return err
		}
	}
	for _, m := range c.Members {
		select {
		case <-m.etcd.Server.ReadyNotify():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (c *Cluster) roundTrip(from, to string) time.Duration {
	return time.Duration(c.rtt[from][to] * float64(time.Millisecond))
}

func (c *Cluster) memberAt(ip string) *Member {
	for _, m := range c.Members {
		if m.ip == ip {
			return m
		}
	}
	return nil
}

var peerHeader = regexp.MustCompile(`(?i)X-PeerURLs: http://([\d.]+):`)

func (c *Cluster) acceptPeers(to *Member) {
	for {
		conn, err := to.link.Accept()
		if err != nil {
			return
		}
		go c.linkPeer(conn, to)
	}
}

// callerOf returns the member that sent a request, or nil if the request names none.
func (c *Cluster) callerOf(request []byte) *Member {
	match := peerHeader.FindSubmatch(request)
	if match == nil {
		return nil
	}
	return c.memberAt(string(match[1]))
}

// linkPeer carries a connection to a member. Its first request tells who is calling, and so how long the delay is.
func (c *Cluster) linkPeer(conn net.Conn, to *Member) {
	defer conn.Close()
	first := make([]byte, 4096)
	n, _ := conn.Read(first)
	target, err := new(net.Dialer).DialContext(context.Background(), "tcp", to.ip+peerPort)
	if err != nil {
		return
	}
	from := c.callerOf(first[:n])
	if from == nil { // a probe, whose connection raft must not get to reuse
		from = to
		_ = conn.SetDeadline(time.Now().Add(time.Second))
	}
	replayed := replay{Conn: conn, input: io.MultiReader(bytes.NewReader(first[:n]), conn)}
	isCut := func() bool { return from.CutOff.Load() || to.CutOff.Load() }
	wan.Join(replayed, target, c.roundTrip(from.Region, to.Region), isCut)
}

// replay is a connection that gives its first bytes again.
type replay struct {
	net.Conn
	input io.Reader
}

func (r replay) Read(p []byte) (int, error) { return r.input.Read(p) }

// DialFrom returns a way to connect to the members as a client in a region would.
func (c *Cluster) DialFrom(region string) func(ctx context.Context, address string) (net.Conn, error) {
	return func(ctx context.Context, address string) (net.Conn, error) {
		m := c.memberAt(strings.TrimSuffix(address, clientPort))
		if m == nil {
			return nil, fmt.Errorf("%s is no member", address)
		}
		target, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		near, far := net.Pipe()
		go wan.Join(far, target, c.roundTrip(region, m.Region), func() bool { return false })
		return near, nil
	}
}

// Leader returns the member that leads, or nil.
func (c *Cluster) Leader() *Member {
	for _, m := range c.Members {
		server := m.etcd.Server
		isReachable := !m.killed.Load() && !m.CutOff.Load()
		if isReachable && server.Leader() == server.MemberID() {
			return m
		}
	}
	return nil
}

// MoveLeader makes a member the leader, unannounced.
func (c *Cluster) MoveLeader(ctx context.Context, to *Member) error {
	from := c.Leader()
	switch from {
	case nil:
		return errors.New("no member leads")
	case to:
		return nil
	}
	return from.etcd.Server.MoveLeader(ctx, uint64(from.etcd.Server.MemberID()), uint64(to.etcd.Server.MemberID()))
}

// Close stops every member and deletes all data.
func (c *Cluster) Close() {
	var stopping sync.WaitGroup
	for _, m := range c.Members {
		stopping.Go(m.Kill)
	}
	stopping.Wait()
	_ = os.RemoveAll(c.dir)
}
