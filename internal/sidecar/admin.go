package sidecar

import (
	"context"
	"errors"
	"maps"

	"github.com/manx-proxy/manx/internal/sidecar/admin"
	"github.com/manx-proxy/manx/internal/sidecar/status"
	"github.com/manx-proxy/manx/proxy"
)

// serveAdmin opens the admin port, which is the last to close.
func (s *sidecar) serveAdmin(ctx context.Context) error {
	listener, err := listen(ctx, s.HTTPBind, "--http-bind")
	if err != nil {
		return err
	}
	monitor := &status.Monitor{Ready: s.ready, Snapshot: s.snapshot}
	s.Admin = listener.Addr()
	s.stops = append(s.stops, admin.Serve(listener, monitor, s.Pprof, s.log))
	s.inBackground(func() { monitor.Run(ctx) })
	return nil
}

func (s *sidecar) ready() error {
	if s.lifetime.Err() != nil {
		return errors.New("the sidecar is stopping")
	}
	for _, b := range s.backends {
		if err := b.Ready(); err != nil {
			return err
		}
	}
	if !s.serving.Load() {
		return errors.New("the ports are not open yet")
	}
	return nil
}

func (s *sidecar) snapshot() status.Snapshot {
	var replicas []*proxy.Replica
	for _, b := range s.backends {
		replicas = append(replicas, b.Replicas()...)
	}
	snapshot := status.Snapshot{Stats: s.dispatcher.Stats(replicas), Leaders: map[string]string{}}
	snapshot.Memory = s.memory.Stats()
	if s.cql != nil {
		snapshot.CQL = new(s.cql.Stats())
		snapshot.Rack = s.Cluster.Rack()
		snapshot.Failover = s.Cluster.FailoverStats()
		snapshot.SlowTables = s.Cluster.SlowTables
		if t := s.Cluster.Topology(); t != nil {
			snapshot.Cluster = t.ClusterName() + " / " + t.DataCenter()
		}
	}
	if s.optimizer != nil {
		snapshot.Sync = new(s.optimizer.State())
		for database, advice := range snapshot.Sync.Advice {
			snapshot.Leaders[database] = advice.Leader
		}
	}
	if table := s.table.Load(); table != nil {
		snapshot.Quorums = table.Status()
	}
	if s.etcdFront != nil {
		snapshot.Etcd = new(s.etcdFront.Stats())
	}
	if s.etcd != nil {
		maps.Copy(snapshot.Leaders, s.etcd.Leaders())
	}
	return snapshot
}
