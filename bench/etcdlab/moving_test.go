package etcdlab

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/manx-proxy/manx/bench/load"
	"github.com/manx-proxy/manx/bench/wan"
	"github.com/manx-proxy/manx/internal/lab/stocketcd"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

var stay = flag.Duration("moving.stay", 27*time.Second, "how long the load stays in each region")

var regions = []string{"us-east-1", "eu-west-1", "us-west-2"}

const putsPerSecond = 50

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// startStock returns a cluster with a member in each region, of which the first leads.
func startStock(b *testing.B) *stocketcd.Cluster {
	cqltest.Tool(b, "etcd", "etcd-server")
	rtt, err := wan.AWS()
	must(b, err)
	c, err := stocketcd.Start(b.Context(), stocketcd.Options{Regions: regions, RTT: rtt})
	must(b, err)
	b.Cleanup(c.Close)
	must(b, c.MoveLeader(b.Context(), c.Members[0]))
	return c
}

// application has a client in each region.
type application struct {
	name    string
	clients []*clientv3.Client
	whole   *load.Result
	// stays has the same puts by the region that was busy.
	stays []*load.Result
}

func (a *application) connect(b *testing.B, endpoints []string, options ...grpc.DialOption) {
	client, err := clientv3.New(clientv3.Config{Endpoints: endpoints, DialOptions: options, Logger: zap.NewNop()})
	must(b, err)
	b.Cleanup(func() { _ = client.Close() })
	a.clients = append(a.clients, client)
	a.stays = append(a.stays, load.NewResult())
}

// put sends the i-th put. Eight in ten come from the busy region, and one from each other.
func (a *application) put(ctx context.Context, busy, i int) error {
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	// On a fixed beat, a region's puts could fall into step with the client's rotation.
	tenth := rand.New(rand.NewPCG(uint64(i), 0)).IntN(10)
	region := (busy + max(0, tenth-7)) % len(regions)
	_, err := a.clients[region].Put(ctx, fmt.Sprint(a.name, "/", i%100), "hello")
	return err
}

func (a *application) run(ctx context.Context) {
	const warmUp = 2 * time.Second // for the connections
	load.OpenLoop(ctx, putsPerSecond, warmUp, func(ctx context.Context, i int) error { return a.put(ctx, 0, i) })
	busyAt := func(i int) int { return int(time.Duration(i) * time.Second / putsPerSecond / *stay) }
	schedule := load.Schedule{
		PerSecond: putsPerSecond,
		Duration:  time.Duration(len(regions)) * *stay,
		Part:      func(i int, _ time.Duration) *load.Result { return a.stays[busyAt(i)] },
	}
	a.whole = schedule.Run(ctx, func(ctx context.Context, i int) error { return a.put(ctx, busyAt(i), i) })
}

// throughSidecars starts a sidecar in each region, and an optimizer that may move the leader.
func throughSidecars(b *testing.B, c *stocketcd.Cluster) *application {
	quiet := slog.New(slog.DiscardHandler)
	siteIn := func(region string) site {
		return site{region: region, network: c.Network, endpoint: c.Members[0].URL()}
	}
	optimizer, err := siteIn(regions[0]).startOptimizer(quiet, "--move-leaders", "--interval=1s", "--move-cooldown=5s")
	must(b, err)
	b.Cleanup(optimizer.Stop)
	a := &application{name: "manx"}
	for _, region := range regions {
		sidecar, err := siteIn(region).startSidecar(quiet, "--optimizer", optimizer.URL, "--etcd-bind=127.0.0.1:0")
		must(b, err)
		b.Cleanup(sidecar.Stop)
		a.connect(b, []string{sidecar.EtcdURL})
	}
	return a
}

// BenchmarkMovingWrites moves a load of puts over three regions, on two clusters of stock etcd at the same time.
// On one, the optimizer moves the leader. On the other, clients go straight to the members, and the leader stays.
func BenchmarkMovingWrites(b *testing.B) {
	optimized := startStock(b)
	plain := startStock(b)
	manx := throughSidecars(b, optimized)
	toAll := &application{name: "clientv3"}
	toNearest := &application{name: "clientv3-nearest"}
	for i, region := range regions {
		delayed := grpc.WithContextDialer(plain.Network.DialFrom(region))
		toAll.connect(b, plain.URLs(), delayed)
		toNearest.connect(b, []string{plain.Members[i].URL()}, delayed)
	}
	applications := []*application{toAll, toNearest, manx}
	var running sync.WaitGroup
	for _, a := range applications {
		running.Go(func() { a.run(b.Context()) })
	}
	running.Wait()

	b.ReportMetric(0, "ns/op")
	for _, a := range applications {
		if failed, err := a.whole.Failures(); err != nil {
			b.Errorf("%s: %d of %d puts failed, the first with: %v", a.name, failed, a.whole.Count(), err)
		}
		for i, region := range regions {
			b.Logf("%-16s with the load in %s: mean %v", a.name, region, a.stays[i].Mean().Round(100*time.Microsecond))
		}
		b.ReportMetric(a.whole.Mean().Seconds()*1e3, a.name+"-mean-ms")
		if a != manx {
			b.ReportMetric(manx.whole.Mean().Seconds()/a.whole.Mean().Seconds(), "manx/"+a.name)
		}
	}
	leader, err := plain.AwaitLeader(b.Context())
	must(b, err)
	if leader != plain.Members[0] {
		b.Errorf("an election moved the direct clients' leader to %s; try again on a quieter machine", leader.Name)
	}
}
