package kvtable_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/backends/cassandra/kvtable"
	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/quorum"
)

// This example writes a value to a majority, and reads it from one. Three stand-in nodes play the cluster.
func Example() {
	nodes, err := standin.Start(standin.Options{Nodes: 3, Factor: 3})
	if err != nil {
		log.Fatal(err)
	}
	defer nodes.Close()
	cluster := cassandra.Connect(cassandra.Config{
		ContactPoints:     []string{nodes.Nodes()[0].Address()},
		Port:              9042,
		Conns:             1,
		MaxSessions:       16,
		ConnectTimeout:    10 * time.Second,
		HeartbeatInterval: 30 * time.Second,
		IdleTimeout:       time.Minute,
		RequestTimeout:    12 * time.Second,
		ReadinessTimeout:  30 * time.Second,
		Log:               slog.New(slog.DiscardHandler),
	})
	defer cluster.Close()
	<-cluster.Connected()

	table, err := kvtable.Open(context.Background(), kvtable.Config{
		Keyspace:       standin.Keyspace,
		Name:           "items",
		Cluster:        cluster,
		Dispatcher:     proxy.NewDispatcher(proxy.Config{}),
		MaxFrameSize:   16 << 20,
		RequestTimeout: 12 * time.Second,
	})
	if err != nil {
		fmt.Println(err)
		return
	}
	key := []byte("greeting")
	_, err = table.Do(keyvalue.Request{Verb: keyvalue.Put, Key: key, Value: []byte("hello")}, quorum.Majority)
	fmt.Println("put:", err)
	found, err := table.Do(keyvalue.Request{Verb: keyvalue.Get, Key: key}, quorum.Majority)
	fmt.Println("get:", string(found.Value), err)
	// Output:
	// put: <nil>
	// get: hello <nil>
}
