// Package sidecar puts the parts of a running sidecar, or optimizer, together.
package sidecar

import (
	"context"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/internal/sidecar/core"
	"github.com/manx-proxy/manx/keyvalue"
	etcdfront "github.com/manx-proxy/manx/proxy/etcd"
	"github.com/manx-proxy/manx/quorum"
)

// Running describes a sidecar that has begun to serve. What it does not have is nil.
type Running struct {
	CQL, KeyValue, EtcdPort, Admin net.Addr
	Cluster                        *cassandra.Cluster
}

type sidecar struct {
	*config.Settings
	Running
	log *slog.Logger
	// lifetime ends when the sidecar is told to stop.
	lifetime  context.Context
	core      *core.Core
	etcd      *etcd.Cluster
	etcdFront *etcdfront.Server
	store     keyvalue.Store
	table     atomic.Pointer[quorum.Table]
	serving   atomic.Bool
	// stops are run in reverse at the end.
	stops []func()
}

// Run serves until it is told to stop by the context. It opens the admin port, waits for the stores
// for as long as that takes, opens the other ports, and then calls started.
func Run(lifetime context.Context, settings *config.Settings, log *slog.Logger, started func(Running)) error {
	s := &sidecar{Settings: settings, log: log, lifetime: lifetime}
	ctx, cancel := context.WithCancel(context.WithoutCancel(lifetime))
	defer func() {
		cancel()
		for _, stop := range slices.Backward(s.stops) {
			stop()
		}
	}()
	// A stop cuts the start short. Later, the ports stay open for the shutdown delay.
	stopCuttingShort := context.AfterFunc(lifetime, cancel)
	steps := []func(context.Context) error{
		s.connect,
		s.serveAdmin,
		s.awaitStores,
		s.openTable,
		s.serveKeyValue,
		s.serveCQL,
		s.serveEtcd,
		s.syncAdvice,
	}
	for _, step := range steps {
		err := step(ctx)
		if lifetime.Err() != nil {
			return nil // being told to stop while starting is no fault
		}
		if err != nil {
			return err
		}
	}
	stopCuttingShort()
	s.serving.Store(true)
	started(s.Running)
	<-lifetime.Done()
	log.Info("stopping")
	time.Sleep(s.ShutdownDelay)
	return nil
}

func (s *sidecar) awaitStores(ctx context.Context) error { return s.core.AwaitStores(ctx) }

func (s *sidecar) syncAdvice(ctx context.Context) error {
	var adaptive *quorum.Table
	if s.Settings.KeyValue.AdaptiveQuorums {
		adaptive = s.table.Load()
	}
	s.inBackground(func() { s.core.SyncAdvice(ctx, adaptive) })
	return nil
}

// inBackground runs a task that ends with the context, and waits for it at the end.
func (s *sidecar) inBackground(task func()) {
	var running sync.WaitGroup
	running.Go(task)
	s.stops = append(s.stops, running.Wait)
}
