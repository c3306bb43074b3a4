// Package sidecar puts the parts of a running sidecar together.
package sidecar

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"syscall"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/admin"
	"github.com/manx-proxy/manx/internal/config"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/proxy/cql"
)

// Running describes a sidecar that has begun to serve.
type Running struct {
	CQL, Admin net.Addr
	Cluster    *cassandra.Cluster
}

// Run serves until the context ends. It opens the admin port, waits for the cluster for as long as
// that takes, opens the CQL port, and then calls started.
func Run(ctx context.Context, s *config.Settings, log *slog.Logger, started func(Running)) error {
	clusterConfig, err := ClusterConfig(s, log)
	if err != nil {
		return err
	}
	listenerTLS, err := ListenerTLS(s, log)
	if err != nil {
		return err
	}
	adminListener, err := listen(ctx, s.HTTPBind, "--http-bind")
	if err != nil {
		return err
	}
	cluster := cassandra.Connect(clusterConfig)
	defer cluster.Close()

	var serving atomic.Bool
	stopAdmin := admin.Serve(adminListener, func() error {
		if ctx.Err() != nil {
			return errors.New("the sidecar is stopping")
		}
		if err := cluster.Ready(); err != nil || serving.Load() {
			return err
		}
		return errors.New("the CQL port is not open yet")
	}, log)
	defer stopAdmin()

	select {
	case <-cluster.Connected():
	case <-ctx.Done():
		return nil
	}
	listener, err := listen(ctx, s.Bind, "--bind")
	if err != nil {
		return err
	}
	server := cql.NewServer(cql.Config{
		Cluster:        cluster,
		Dispatcher:     proxy.NewDispatcher(proxy.Config{Policy: s.Policy, NoHedging: !s.Hedging, NoRateControl: !s.RateControl}),
		TLS:            listenerTLS,
		LendLogin:      s.LendsLogin(),
		RPCAddress:     s.RPCAddress,
		MaxFrameSize:   int(s.MaxFrameSize),
		RequestTimeout: s.RequestTimeout,
		NoFeedback:     !s.Feedback,
		Log:            log,
	})
	serving.Store(true)
	started(Running{CQL: listener.Addr(), Admin: adminListener.Addr(), Cluster: cluster})
	server.Serve(ctx, listener)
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
