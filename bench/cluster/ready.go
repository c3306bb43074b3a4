package cluster

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/cql/wire"
)

const probeTimeout = 15 * time.Second

// checkReady returns nil once the node serves and knows its peers. Its port opens before that.
func (n *Node) checkReady(ctx context.Context) error {
	if !n.cluster.options.Secure {
		return n.probe(ctx, nil)
	}
	err := n.probe(ctx, n.cluster.TLS(n.IP))
	var refusal *frame.Error
	if errors.As(err, &refusal) && refusal.Code == frame.BadCredentials {
		// A node that takes the role from a certificate looks at a password only where there is none.
		if n.probe(ctx, nil) == nil {
			return nil
		}
	}
	return err
}

// probe speaks protocol v5, which no setting turns off and gocql lacks.
func (n *Node) probe(ctx context.Context, encryption *tls.Config) error {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", n.Address())
	if err != nil {
		return err
	}
	conn := wire.NewConn(socket, wire.Limits{Body: frame.MaxBody, Backlog: frame.MaxBody, Stall: probeTimeout})
	defer conn.Close()
	stop := context.AfterFunc(ctx, conn.Close)
	defer stop()
	conn.SetReadDeadline(time.Now().Add(probeTimeout))
	if encryption != nil {
		if err := conn.StartTLS(tls.Client, encryption); err != nil {
			return err
		}
	}
	if err := logIn(conn); err != nil {
		return err
	}
	return n.checkPeers(conn)
}

func logIn(conn *wire.Conn) error {
	startup := frame.New(frame.V5, frame.OpStartup).StringMap(map[string]string{"CQL_VERSION": "3.0.0"})
	reply, err := ask(conn, startup)
	if err != nil {
		return err
	}
	conn.SetFraming(frame.Framing{Version: frame.V5})
	if reply.Op() == frame.OpAuthenticate {
		credentials := []byte("\x00" + Superuser + "\x00" + Superuser)
		_, err = ask(conn, frame.New(frame.V5, frame.OpAuthResponse).Value(credentials))
	}
	return err
}

func (n *Node) checkPeers(conn *wire.Conn) error {
	own, err := query(conn, frame.One, "SELECT schema_version FROM system.local")
	if err != nil {
		return err
	}
	for _, peer := range n.peers() {
		selectPeer := "SELECT schema_version, tokens FROM system.peers WHERE peer = '" + peer.peerIP + "'"
		rows, err := query(conn, frame.One, selectPeer)
		if err != nil {
			return fmt.Errorf("peer %s: %w", peer.IP, err)
		}
		agreesOnSchema := len(own) > 0 && len(rows) > 0 && bytes.Equal(rows[0][0], own[0][0])
		hasTokens := len(rows) > 0 && rows[0][1] != nil
		if !agreesOnSchema || !hasTokens {
			return fmt.Errorf("peer %s has not settled yet", peer.IP)
		}
	}
	// Only a read from every node shows that this one believes them all to be up.
	level := frame.All
	switch len(n.cluster.Nodes) { // the table has three replicas, however few the nodes
	case 1:
		level = frame.One
	case 2:
		level = frame.Two
	}
	_, err = query(conn, level, "SELECT status FROM system_distributed.view_build_status")
	return err
}

func query(conn *wire.Conn, level frame.Consistency, text string) ([][][]byte, error) {
	reply, err := ask(conn, frame.New(frame.V5, frame.OpQuery).LongText(text).Params(level))
	if err != nil {
		return nil, err
	}
	return frame.ParseRows(reply)
}

func ask(conn *wire.Conn, request frame.Builder) (frame.Frame, error) {
	conn.Send(request.Frame(), 1, nil)
	reply, err := conn.Next()
	if err != nil {
		return nil, err
	}
	if refusal := reply.Err(); refusal != nil {
		return nil, refusal
	}
	return slices.Clone(reply), nil
}
