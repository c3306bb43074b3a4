package sidecar

import (
	"context"
	"errors"
	"net"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/memory"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/proxy/cql"
	etcdfront "github.com/manx-proxy/manx/proxy/etcd"
)

func (s *sidecar) connect(context.Context) error {
	s.memory = memory.NewBudget(int(s.MemoryBudget))
	s.dispatcher = proxy.NewDispatcher(proxy.Config{
		Policy:        s.Policy,
		NoHedging:     !s.Hedging,
		NoRateControl: !s.RateControl,
		MaxInFlight:   s.MaxInFlight,
	})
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

// follow makes a backend one of those that the sidecar waits for, shows, and closes at the end.
func (s *sidecar) follow(b backend) {
	s.backends = append(s.backends, b)
	s.stops = append(s.stops, b.Close)
}

func (s *sidecar) connectEtcd() error {
	c, err := EtcdConfig(&s.Etcd, s.log)
	if err != nil {
		return err
	}
	c.Dispatcher = s.dispatcher
	c.Memory = s.memory
	c.ConnectTimeout = s.ConnectTimeout
	c.RequestTimeout = s.RequestTimeout
	c.ReadinessTimeout = s.ReadinessTimeout
	if c.Dial == nil && s.EtcdFront.Bind != "" {
		c.Dial = s.dialOthers
	}
	s.etcd = etcd.Connect(c)
	s.follow(s.etcd)
	s.store = s.etcd
	s.advised = append(s.advised, s.etcd)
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
		Memory:          s.memory,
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
	clusterConfig, err := ClusterConfig(s.Settings, s.log)
	if err != nil {
		return err
	}
	listenerTLS, err := ListenerTLS(s.Settings, s.log)
	if err != nil {
		return err
	}
	clusterConfig.Memory = s.memory
	s.Cluster = cassandra.Connect(clusterConfig)
	s.follow(s.Cluster)
	if s.Leaders.Optimizer != "" {
		s.leaders = cassandra.NewLeaders(s.Cluster, s.Leaders.LeaderSites == "rack")
		s.advised = append(s.advised, s.leaders)
	}
	s.cql = cql.NewServer(cql.Config{
		Cluster:         s.Cluster,
		Dispatcher:      s.dispatcher,
		Leaders:         s.leaders,
		StrongToLeader:  s.Leaders.StrongRoute == "leader",
		TLS:             listenerTLS,
		LendLogin:       s.LendsLogin(),
		RPCAddress:      s.RPCAddress,
		MaxFrameSize:    int(s.MaxFrameSize),
		RequestTimeout:  s.RequestTimeout,
		MaxConnections:  s.MaxConnections,
		ShutdownTimeout: s.ShutdownTimeout,
		NoFeedback:      !s.Feedback,
		HedgeWrites:     s.HedgeWrites,
		Memory:          s.memory,
		Log:             s.log,
	})
	return nil
}

func (s *sidecar) awaitStores(ctx context.Context) error {
	for _, b := range s.backends {
		select {
		case <-b.Connected():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
