package cql_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/internal/cqltest"
	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/internal/httpapi"
)

const conditionalText = "DELETE FROM standin.t WHERE k = ? IF EXISTS"

func TestConditionalWorkHasTheSameLeaderFromEverySidecar(t *testing.T) {
	r := newRig(t, 5)
	other := cqltest.Connect(t, cqltest.StartSidecar(t, "-c", r.nodes[4].Address()).Address)
	update, again := r.Prepare(conditionalText), other.Prepare(conditionalText)
	leaders := map[*standin.Node]bool{}
	for i := range 20 {
		key := fmt.Append(nil, i)
		cqltest.Eventually(t, "all go to one node, once it is connected", func() bool {
			arrivals := slices.Compact(r.during(func() {
				for range 3 {
					r.Must(update(frame.Quorum, key))
					r.Must(r.read(frame.Serial, key))
					other.Must(again(frame.Quorum, key))
				}
			}))
			leaders[arrivals[0]] = true
			return len(arrivals) == 1 && r.isReplica(arrivals[0], string(key))
		})
	}
	if len(leaders) < 3 {
		t.Errorf("%d nodes lead all partitions", len(leaders))
	}
}

// adviseDC2 starts an optimizer that always recommends dc2.
func adviseDC2(t *testing.T) (url string, stop func()) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	must(t, err)
	stop = httpapi.Serve(listener, 1<<20, slog.New(slog.DiscardHandler), func(ctx *fasthttp.RequestCtx) {
		ctx.SetBodyString(`{"interval_ms": 100, "advice": {"cassandra/stand-ins/standin": {"leader": "dc2"}}}`)
	})
	t.Cleanup(stop)
	return "http://" + listener.Addr().String(), stop
}

func TestWhatFollowsAdviceIntoAnotherDataCenter(t *testing.T) {
	for _, route := range []string{"local", "leader"} {
		url, stopOptimizer := adviseDC2(t)
		r := newRig(t, 2, "--optimizer", url, "--strong-route", route, "--no-hedging")
		remote, err := r.cluster.Add("dc2")
		must(t, err)
		r.nodes = r.cluster.Nodes()
		r.cluster.SetKeyspace(standin.Keyspace, map[string]string{"class": "NetworkTopologyStrategy", "dc1": "2", "dc2": "1"})
		leaves := func(request frame.Frame) bool { return slices.Contains(r.during(func() { r.Must(request) }), remote) }
		conditional := r.Prepare(conditionalText)
		cqltest.Eventually(t, "the advice is followed", func() bool { return leaves(conditional(frame.Quorum, key)) })

		const withValues, withSerial = 0x01, 0x10
		localSerial := frame.New(frame.V4, frame.OpQuery).LongText(conditionalText).Short(int(frame.Quorum)).
			Byte(withValues | withSerial).Short(1).Value(key).Short(int(frame.LocalSerial)).Frame()
		for name, c := range map[string]struct {
			request frame.Frame
			want    bool
		}{
			"a SERIAL read":            {r.read(frame.Serial, key), true},
			"a QUORUM read":            {r.read(frame.Quorum, key), route == "leader"},
			"a QUORUM write":           {r.write(frame.Quorum, key), route == "leader"},
			"a weak read":              {r.read(frame.One, key), false},
			"a LOCAL_QUORUM write":     {r.write(frame.LocalQuorum, key), false},
			"a LOCAL_SERIAL read":      {r.read(frame.LocalSerial, key), false},
			"a LOCAL_SERIAL condition": {localSerial, false},
		} {
			if got := leaves(c.request); got != c.want {
				t.Errorf("with --strong-route %s, %s leaves: %v", route, name, got)
			}
		}
		stopOptimizer()
		cqltest.Eventually(t, "the advice has expired", func() bool { return !leaves(conditional(frame.Quorum, key)) })
	}
}
