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
	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/bench/etcdlab"
	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/bench/wan"
)

const strongPerSecond = 100

var regionNames = []string{"us-east-1", "eu-west-1", "us-west-2"}

// regions is an etcd member and a sidecar in each region, and an optimizer.
type regions struct {
	cluster   *etcdlab.Cluster
	sidecars  []*etcdlab.Service
	optimizer *etcdlab.Service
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
		s, err := r.cluster.StartSidecar(region, quiet, "--optimizer", r.optimizer.URL)
		if err != nil {
			return err
		}
		r.sidecars = append(r.sidecars, s)
		if _, err := checkStatus(s.Do("PUT", "/v1/kv/greeting", "hello from "+region+"\n")); err != nil {
			return err
		}
	}
	return nil
}

func (r *regions) close() {
	for _, s := range append(r.sidecars, r.optimizer) {
		if s != nil {
			s.Stop()
		}
	}
	if r.cluster != nil {
		r.cluster.Close()
	}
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
	return load.OpenLoop(ctx, strongPerSecond, duration, func(_ context.Context, i int) error {
		// Arrivals on a fixed beat would fall into step with etcd's rounds.
		random := rand.New(rand.NewPCG(uint64(i), 0))
		method := []string{"GET", "PUT"}[random.IntN(2)]
		region := (busy + max(0, i%10-7)) % len(r.sidecars)
		_, err := checkStatus(r.sidecars[region].Do(method, "/v1/kv/greeting", "hello\n"))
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
	result := load.OpenLoop(ctx, strongPerSecond, duration, func(context.Context, int) error {
		response, err := checkStatus(r.sidecars[0].Do("GET", "/v1/kv/greeting?consistency=weak", ""))
		if string(response.Header.Peek("Manx-Replica")) == regionNames[0] {
			near.Inc()
		}
		return err
	})
	return result, float64(near.Load()) / float64(max(1, result.Count()))
}
