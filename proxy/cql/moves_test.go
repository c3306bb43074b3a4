package cql_test

import (
	"context"
	"net"
	"net/netip"
	"testing"

	"go.uber.org/atomic"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

// resolveEverythingTo puts a name server on loopback in place of the system's, until the test ends.
func resolveEverythingTo(t *testing.T, node *atomic.Pointer[standin.Node]) {
	server, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	system := net.DefaultResolver
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.DialUDP("udp", nil, server.LocalAddr().(*net.UDPAddr))
	}}
	t.Cleanup(func() {
		net.DefaultResolver = system
		server.Close()
	})
	go answerLookups(server, node)
}

// answerLookups gives the node's address for every name, until the server is closed.
func answerLookups(server *net.UDPConn, node *atomic.Pointer[standin.Node]) {
	buf := make([]byte, 1500)
	for {
		var message dnsmessage.Message
		n, from, err := server.ReadFrom(buf)
		if err != nil || message.Unpack(buf[:n]) != nil {
			return
		}
		message.Response = true
		message.Authoritative = true
		message.Additionals = nil
		if question := message.Questions[0]; question.Type == dnsmessage.TypeA {
			ip := netip.MustParseAddrPort(node.Load().Address()).Addr()
			message.Answers = []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: question.Name, Class: question.Class},
				Body:   &dnsmessage.AResource{A: ip.As4()},
			}}
		}
		answer, _ := message.Pack()
		_, _ = server.WriteTo(answer, from)
	}
}

func TestEveryNodeMovesBehindTheSameName(t *testing.T) {
	cluster := startCluster(t, 2, 2)
	old := cluster.Nodes()
	named := atomic.NewPointer(old[0])
	resolveEverythingTo(t, named)
	_, port, _ := net.SplitHostPort(old[0].Address())
	client := cqltest.Connect(t, cqltest.StartSidecar(t, "-c", "cassandra.test.", "--port", port).Address)
	read := client.Prepare(selectText)(frame.One, key)

	for _, n := range old {
		n.Kill()
		cluster.Remove(n)
	}
	moved, err := cluster.Add(standin.DataCenter)
	must(t, err)
	named.Store(moved)
	cqltest.Eventually(t, "reads reach the new address", func() bool { return client.Ask(read).Err() == nil })
}

func TestPeerWithAHalfFilledRowIsPassedOver(t *testing.T) {
	cluster := startCluster(t, 2, 3)
	_, err := cluster.Add("")
	must(t, err)
	sidecar := cqltest.StartSidecar(t, "-c", cluster.Nodes()[0].Address())
	if replicas := sidecar.Cluster.Topology().Group(standin.Keyspace, key).Replicas(); len(replicas) != 2 {
		t.Errorf("the key has %d replicas, want the two whole nodes", len(replicas))
	}
}
