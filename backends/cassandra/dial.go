package cassandra

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/manx-proxy/manx/internal/cqltext"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/wire"
)

// dialOptions say what a connection is for.
type dialOptions struct {
	Profile
	// outliveKeyspace lets the connection open although its keyspace has been dropped.
	outliveKeyspace bool
	// loginTurn, if set, has room for one. Dials that race each other share it, so that a slow check
	// of a password is not made, and a wrong one not counted, on several nodes.
	loginTurn chan struct{}
	// onEvent, if set, gets every event. It must not block.
	onEvent func(frame.Frame)
}

// token returns the profile's answer to a node that asks for a login, or nil if it has none.
func (c *Cluster) token(p Profile) []byte {
	switch {
	case !p.OwnLogin:
		return []byte(p.Token)
	case c.config.Login == nil:
		return nil
	}
	username, password := c.config.Login()
	return []byte("\x00" + username + "\x00" + password) // SASL PLAIN
}

func (c *Cluster) dialSocket(ctx context.Context, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: c.config.ConnectTimeout}
	return dialer.DialContext(ctx, "tcp", address)
}

func (c *Cluster) tlsFor(address string) *tls.Config {
	ip, _, _ := net.SplitHostPort(address)
	return c.config.TLS(ip)
}

// dial returns a connection that is ready for requests. The context bounds only the dialling.
func (c *Cluster) dial(ctx context.Context, address string, options dialOptions) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, c.config.ConnectTimeout)
	defer cancel()
	socket, err := c.dialSocket(ctx, address)
	if err != nil {
		return nil, err
	}
	conn := &conn{
		address: address,
		config:  &c.config,
		version: options.Version,
		streams: []stream{reservedStream},
		onEvent: options.onEvent,
		done:    make(chan struct{}),
		wire: wire.NewConn(socket, wire.Limits{
			Body: frame.MaxBody, Backlog: 2 * frame.MaxBody, Stall: c.config.RequestTimeout,
		}),
	}
	keepOpen := context.AfterFunc(ctx, conn.wire.Close)
	err = c.handshake(ctx, conn, options)
	if !keepOpen() {
		err = fmt.Errorf("no answer within %v", c.config.ConnectTimeout)
	}
	if err != nil {
		if conn.hadLoginTurn && !isRefusal(err) { // a refusal ends the race, as a success does
			<-options.loginTurn
		}
		conn.wire.Close()
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	c.tasks.start(func() {
		defer context.AfterFunc(c.ctx, func() { conn.close(errRetired) })()
		conn.read()
	})
	return conn, nil
}

func (c *Cluster) handshake(ctx context.Context, conn *conn, options dialOptions) error {
	if c.config.TLS != nil {
		if err := conn.wire.StartTLS(tls.Client, c.tlsFor(conn.address)); err != nil {
			return err
		}
	}
	if err := conn.start(options.Framing); err != nil {
		return err
	}
	if conn.authenticator != "" {
		if err := conn.logIn(ctx, c.token(options.Profile), options.loginTurn); err != nil {
			return err
		}
	}
	if err := c.checkClusterName(conn); err != nil {
		return err
	}
	if options.Keyspace != "" {
		_, err := conn.ask(frame.Query(conn.version, "USE "+cqltext.QuoteName(options.Keyspace)))
		// A direct connection lives on when its keyspace is dropped, so its stand-in must too.
		conn.lacksKeyspace = isRefusal(err) && options.outliveKeyspace && !c.Topology().HasKeyspace(options.Keyspace)
		if err != nil && !conn.lacksKeyspace {
			return err
		}
	}
	if options.onEvent == nil {
		return nil
	}
	register := frame.New(conn.version, frame.OpRegister).Strings(frame.TopologyEvent, frame.StatusEvent, frame.SchemaEvent)
	_, err := conn.ask(register.Frame())
	return err
}

// start sends STARTUP, and notes whether the node asks for a login.
func (c *conn) start(framing frame.Framing) error {
	options := map[string]string{"CQL_VERSION": "3.0.0", "DRIVER_NAME": "manx"}
	if framing.Compression != frame.Uncompressed {
		options["COMPRESSION"] = string(framing.Compression)
	}
	c.wire.Send(frame.New(c.version, frame.OpStartup).StringMap(options).Frame(), 0, nil)
	// Compression starts with the answer, but segments only after it.
	if framing.Version < frame.V5 {
		c.wire.SetFraming(framing)
	}
	reply, err := c.answer()
	if framing.Version >= frame.V5 {
		c.wire.SetFraming(framing)
	}
	if err == nil && reply.Op() == frame.OpAuthenticate {
		d := reply.Message()
		c.authenticator = string(d.ShortBytes())
	}
	return err
}

func (c *conn) logIn(ctx context.Context, token []byte, turn chan struct{}) error {
	if token == nil {
		return errLoginRequired
	}
	if turn != nil {
		select {
		case turn <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
		c.hadLoginTurn = true
	}
	reply, err := c.ask(frame.New(c.version, frame.OpAuthResponse).Value(token).Frame())
	if err == nil && reply.Op() != frame.OpAuthSuccess {
		return errors.New("the node's authenticator wants more than a name and a password")
	}
	return err
}

// checkClusterName keeps writes away from a stranger that has taken over a node's address.
func (c *Cluster) checkClusterName(conn *conn) error {
	t := c.Topology()
	if t == nil {
		return nil
	}
	reply, err := conn.ask(frame.Query(conn.version, "SELECT cluster_name FROM system.local WHERE key = 'local'"))
	if err != nil {
		return err
	}
	name, err := onlyCell(reply)
	if err == nil && string(name) != t.ClusterName() {
		return fmt.Errorf("the node belongs to cluster %q, not to %q", name, t.ClusterName())
	}
	return err
}

func onlyCell(reply frame.Frame) ([]byte, error) {
	rows, err := frame.ParseRows(reply)
	if err != nil {
		return nil, err
	}
	if len(rows) != 1 {
		return nil, fmt.Errorf("got %d rows in place of one", len(rows))
	}
	return rows[0][0], nil
}

// ask makes one exchange of the handshake, before the connection has a reader.
func (c *conn) ask(request frame.Frame) (frame.Frame, error) {
	c.wire.Send(request, 0, nil)
	return c.answer()
}

func (c *conn) answer() (frame.Frame, error) {
	for {
		reply, err := c.wire.Next()
		if err != nil {
			return nil, err
		}
		if err := reply.Err(); err != nil {
			return nil, err
		}
		if reply.Op() != frame.OpEvent { // the tables are read after the handshake anyway
			return reply, nil
		}
	}
}
