package sidecar

import (
	"context"
	"errors"
	"net"

	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/internal/sidecar/core"
	etcdfront "github.com/manx-proxy/manx/proxy/etcd"
)

func (s *sidecar) connect(context.Context) (err error) {
	s.core, err = core.New(s.Settings, s.log)
	if err != nil {
		return err
	}
	s.stops = append(s.stops, s.core.Close)
	if len(s.ContactPoints) > 0 {
		if err := s.connectCassandra(); err != nil {
			return err
		}
	}
	if len(s.Etcd.Endpoints) > 0 {
		return s.connectEtcd()
	}
	return nil
}

func (s *sidecar) connectEtcd() error {
	c, err := EtcdConfig(&s.Etcd, s.log)
	if err != nil {
		return err
	}
	c.Dispatcher = s.core.Dispatcher
	c.Memory = s.core.Memory
	c.ConnectTimeout = s.ConnectTimeout
	c.RequestTimeout = s.RequestTimeout
	c.ReadinessTimeout = s.ReadinessTimeout
	if c.Dial == nil && s.EtcdFront.Bind != "" {
		c.Dial = s.dialOthers
	}
	s.etcd = etcd.Connect(c)
	s.core.Follow(s.etcd, s.etcd)
	s.store = s.etcd
	if s.EtcdFront.Bind == "" {
		return nil
	}
	listenerTLS, err := ListenerTLS(s.Settings, s.log)
	s.etcdFront = etcdfront.NewServer(etcdfront.Config{
		Cluster:         s.etcd,
		TLS:             listenerTLS,
		Logins:          s.etcdLogins(),
		MaxRequestSize:  int(s.MaxFrameSize),
		MaxConnections:  s.MaxConnections,
		Memory:          s.core.Memory,
		MemoryWait:      s.RequestTimeout,
		ShutdownTimeout: s.ShutdownTimeout,
		Log:             s.log,
	})
	return err
}

// dialOthers does not connect to the sidecar's own etcd port, which answers as if it were the leader.
func (s *sidecar) dialOthers(ctx context.Context, address string) (net.Conn, error) {
	if s.EtcdFront.IsAt(address) {
		s.log.Warn("a member of etcd advertises the sidecar's own --etcd-bind; correct its --advertise-client-urls",
			"address", address)
		return nil, errors.New("that is the sidecar's own --etcd-bind")
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func (s *sidecar) etcdLogins() etcdfront.Logins {
	switch {
	case s.EtcdFront.LendsLogin():
		return etcdfront.LendLogin
	case s.Etcd.CertFile != "":
		return etcdfront.RequireLogins
	default:
		return etcdfront.PassLogins
	}
}

func (s *sidecar) connectCassandra() error {
	listenerTLS, err := ListenerTLS(s.Settings, s.log)
	if err != nil {
		return err
	}
	err = s.core.ConnectCassandra(listenerTLS)
	s.Cluster = s.core.Cluster
	return err
}
