package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/valyala/fasthttp"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/atomic"
	"go.uber.org/zap"

	"github.com/manx-proxy/manx/bench/etcdlab"
	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/bench/wan"
)

const (
	strongPerSecond = 100
	key             = "greeting"
	// patience bounds each request, since clientv3 would wait for ever for its endpoint.
	patience = time.Minute
)

var regionNames = []string{"us-east-1", "eu-west-1", "us-west-2"}

// regions is an etcd member, a sidecar and an application in each region, and an optimizer.
type regions struct {
	cluster   *etcdlab.Cluster
	sidecars  []*etcdlab.Service
	optimizer *etcdlab.Service
	// clients are the applications: plain clientv3, whose only endpoint is its region's sidecar.
	clients []*clientv3.Client
}

func startRegions(ctx context.Context, optimizerFlags ...string) (*regions, error) {
	r := &regions{}
	if err := r.start(ctx, optimizerFlags); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *regions) start(ctx context.Context, optimizerFlags []string) error {
	rtt, err := wan.AWS()
	if err != nil {
		return err
	}
	r.cluster, err = etcdlab.Start(ctx, rtt, regionNames...)
	if err != nil {
		return err
	}
	if err := r.cluster.MoveLeader(ctx, r.cluster.Members[0]); err != nil {
		return err
	}
	quiet := slog.New(slog.DiscardHandler)
	flags := append([]string{"--interval=1s", "--move-cooldown=5s"}, optimizerFlags...)
	r.optimizer, err = r.cluster.StartOptimizer(quiet, flags...)
	if err != nil {
		return err
	}
	for _, region := range regionNames {
		s, err := r.cluster.StartSidecar(region, quiet, "--optimizer", r.optimizer.URL, "--etcd-bind=127.0.0.1:0")
		if err != nil {
			return err
		}
		r.sidecars = append(r.sidecars, s)
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{s.EtcdURL}, Logger: zap.NewNop()})
		if err != nil {
			return err
		}
		r.clients = append(r.clients, client)
		if _, err := send(ctx, client, clientv3.OpPut(key, "hello from "+region+"\n")); err != nil {
			return err
		}
	}
	return nil
}

func (r *regions) close() {
	for _, client := range r.clients {
		_ = client.Close()
	}
	for _, s := range append(r.sidecars, r.optimizer) {
		if s != nil {
			s.Stop()
		}
	}
	if r.cluster != nil {
		r.cluster.Close()
	}
}

func send(ctx context.Context, client *clientv3.Client, op clientv3.Op) (clientv3.OpResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return client.Do(ctx, op)
}

// checkStatus turns a status of 400 or above into an error.
func checkStatus(response *fasthttp.Response, err error) (*fasthttp.Response, error) {
	if err == nil && response.StatusCode() >= fasthttp.StatusBadRequest {
		err = fmt.Errorf("status %d: %s", response.StatusCode(), response.Body())
	}
	return response, err
}

// strongLoad is half writes and half strong reads. The busy region sends eight in ten, and each other one.
func (r *regions) strongLoad(ctx context.Context, busy int, duration time.Duration) *load.Result {
	return load.OpenLoop(ctx, strongPerSecond, duration, func(ctx context.Context, i int) error {
		// Arrivals on a fixed beat would fall into step with etcd's rounds.
		random := rand.New(rand.NewPCG(uint64(i), 0))
		op := []clientv3.Op{clientv3.OpGet(key), clientv3.OpPut(key, "hello\n")}[random.IntN(2)]
		region := (busy + max(0, i%10-7)) % len(r.clients)
		_, err := send(ctx, r.clients[region], op)
		return err
	})
}

// loadUntilLeaderFollows keeps the load on until the busy region leads, and returns each second's record.
func (r *regions) loadUntilLeaderFollows(ctx context.Context, busy int) (seconds []*load.Result, err error) {
	const maxSeconds = 40
	for r.cluster.Leader() != r.cluster.Members[busy] && ctx.Err() == nil {
		if len(seconds) == maxSeconds {
			return nil, errors.New("the leader has not followed the load")
		}
		seconds = append(seconds, r.strongLoad(ctx, busy, time.Second))
	}
	return seconds, ctx.Err()
}

// predicted returns the optimizer's mean latency, in milliseconds, for the member that leads.
func (r *regions) predicted() (float64, error) {
	response, err := checkStatus(r.optimizer.Do("GET", "/v1/recommendations", ""))
	if err != nil {
		return 0, err
	}
	var databases []struct {
		Candidates []struct {
			Name   string  `json:"name"`
			MeanMs float64 `json:"mean_ms"`
		} `json:"candidates"`
	}
	err = json.Unmarshal(response.Body(), &databases)
	for _, db := range databases {
		for _, c := range db.Candidates {
			if leader := r.cluster.Leader(); leader != nil && c.Name == leader.Region {
				return c.MeanMs, nil
			}
		}
	}
	return 0, errors.Join(err, errors.New("the optimizer has no prediction for the leader"))
}

// weakReads reads in the first region, and also returns the share that its own member answered.
func (r *regions) weakReads(ctx context.Context, duration time.Duration) (*load.Result, float64) {
	var near atomic.Int64
	result := load.OpenLoop(ctx, strongPerSecond, duration, func(ctx context.Context, _ int) error {
		reply, err := send(ctx, r.clients[0], clientv3.OpGet(key, clientv3.WithSerializable()))
		if err == nil && reply.Get().Header.MemberId == r.cluster.Members[0].ID() {
			near.Inc()
		}
		return err
	})
	return result, float64(near.Load()) / float64(max(1, result.Count()))
}
