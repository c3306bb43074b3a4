// Package sidecar puts the parts of a running sidecar, or optimizer, together.
package sidecar

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/internal/support/httpapi"
	"github.com/manx-proxy/manx/internal/support/secrets"
	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/optimizer"
	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/proxy/cql"
	"github.com/manx-proxy/manx/proxy/kv"
	"github.com/manx-proxy/manx/quorum"
)

// Running describes a sidecar that has begun to serve. What it does not have is nil.
type Running struct {
	CQL, KeyValue, Admin net.Addr
	Cluster              *cassandra.Cluster
}

// backend is a store that the sidecar follows.
type backend interface {
	Connected() <-chan struct{}
	Ready() error
	Replicas() []*proxy.Replica
	Close()
}

type sidecar struct {
	*config.Settings
	Running
	log *slog.Logger
	// told ends when the sidecar is told to stop.
	told       context.Context
	dispatcher *proxy.Dispatcher
	etcd       *etcd.Cluster
	optimizer  *optimizer.Client
	backends   []backend
	advised    []api.Backend
	cql        *cql.Server
	store      keyvalue.Store
	table      atomic.Pointer[quorum.Table]
	serving    atomic.Bool
	// stops are run in reverse at the end.
	stops []func()
}

// Run serves until it is told to stop by the context. It opens the admin port, waits for the stores
// for as long as that takes, opens the other ports, and then calls started.
func Run(told context.Context, settings *config.Settings, log *slog.Logger, started func(Running)) error {
	s := &sidecar{Settings: settings, log: log, told: told}
	ctx, cancel := context.WithCancel(context.WithoutCancel(told))
	defer func() {
		cancel()
		for _, stop := range slices.Backward(s.stops) {
			stop()
		}
	}()
	startIsOver := context.AfterFunc(told, cancel)
	for _, step := range []func(context.Context) error{
		s.connect, s.prepareAdvice, s.serveAdmin, s.awaitStores, s.openTable, s.serveKeyValue, s.serveCQL, s.syncAdvice,
	} {
		if err := step(ctx); told.Err() != nil {
			return nil // being told to stop while starting is no fault
		} else if err != nil {
			return err
		}
	}
	startIsOver()
	s.serving.Store(true)
	started(s.Running)
	<-told.Done()
	log.Info("stopping")
	time.Sleep(s.ShutdownDelay)
	return nil
}

// inBackground runs a task that ends with the context, and waits for it at the end.
func (s *sidecar) inBackground(task func()) {
	var running sync.WaitGroup
	running.Go(task)
	s.stops = append(s.stops, running.Wait)
}

func (s *sidecar) connect(context.Context) error {
	s.dispatcher = proxy.NewDispatcher(proxy.Config{Policy: s.Policy, NoHedging: !s.Hedging, NoRateControl: !s.RateControl, MaxInFlight: s.MaxInFlight})
	if len(s.ContactPoints) > 0 {
		if err := s.connectCassandra(); err != nil {
			return err
		}
	}
	if len(s.Etcd.Endpoints) > 0 {
		c, err := etcdConfig(&s.Etcd, s.log)
		if err != nil {
			return err
		}
		c.Dispatcher = s.dispatcher
		c.ConnectTimeout = s.ConnectTimeout
		c.RequestTimeout = s.RequestTimeout
		c.ReadinessTimeout = s.ReadinessTimeout
		s.etcd = etcd.Connect(c)
		s.store = s.etcd
		s.backends = append(s.backends, s.etcd)
		s.advised = append(s.advised, s.etcd)
		s.stops = append(s.stops, s.etcd.Close)
	}
	return nil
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
	s.Cluster = cassandra.Connect(clusterConfig)
	s.backends = append(s.backends, s.Cluster)
	s.stops = append(s.stops, s.Cluster.Close)
	var leaders *cassandra.Leaders
	if s.Leaders.Optimizer != "" {
		leaders = cassandra.NewLeaders(s.Cluster, s.Leaders.LeaderSites == "rack")
		s.advised = append(s.advised, leaders)
	}
	s.cql = cql.NewServer(cql.Config{
		Cluster:         s.Cluster,
		Dispatcher:      s.dispatcher,
		Leaders:         leaders,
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

func (s *sidecar) serveKeyValue(ctx context.Context) error {
	settings := &s.Settings.KeyValue
	if s.store == nil {
		return nil
	}
	token, err := secrets.Text(s.log, settings.Token, settings.TokenFile)
	if err != nil {
		return fmt.Errorf("%w; check --kv-token-file", err)
	}
	listener, err := listen(ctx, settings.Bind, "--kv-bind")
	if err != nil {
		return err
	}
	handler := httpapi.Guard(listener, token, kv.Handler(s.store, settings.Consistency))
	stop := httpapi.Serve(listener, httpapi.Limits{Body: int(settings.MaxValueSize), Conns: s.MaxConnections, Shutdown: s.ShutdownTimeout}, s.log, handler)
	s.Running.KeyValue = listener.Addr()
	s.inBackground(func() { // beside the CQL port, so that both keep one deadline
		<-ctx.Done()
		stop()
	})
	return nil
}

func (s *sidecar) serveCQL(ctx context.Context) error {
	if s.cql == nil {
		return nil
	}
	listener, err := listen(ctx, s.Bind, "--bind")
	if err != nil {
		return err
	}
	s.CQL = listener.Addr()
	s.inBackground(func() { s.cql.Serve(ctx, listener) })
	return nil
}

func (s *sidecar) prepareAdvice(context.Context) (err error) {
	if s.Leaders.Optimizer == "" {
		return nil
	}
	s.optimizer = &optimizer.Client{URL: s.Leaders.Optimizer, Location: s.Leaders.Location, Backends: s.advised, Log: s.log}
	s.optimizer.Token, err = secrets.Text(s.log, s.Leaders.Token, s.Leaders.TokenFile)
	if err != nil {
		return fmt.Errorf("%w; check --optimizer-token-file", err)
	}
	return nil
}

func (s *sidecar) syncAdvice(ctx context.Context) error {
	if s.optimizer == nil {
		return nil
	}
	if s.optimizer.Location == "" {
		s.optimizer.Location = s.Cluster.Topology().DataCenter()
	}
	if s.Settings.KeyValue.AdaptiveQuorums {
		s.optimizer.Table = s.table.Load()
	}
	s.inBackground(func() { s.optimizer.Run(ctx) })
	return nil
}

func listen(ctx context.Context, address, flag string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%s is already in use; stop what listens there, or choose another address with %s", address, flag)
	case err != nil:
		return nil, fmt.Errorf("%w; choose another address with %s", err, flag)
	}
	return listener, nil
}
