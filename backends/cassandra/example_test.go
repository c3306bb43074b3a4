package cassandra_test

import (
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/bench/standin"
)

// This example follows a cluster and looks up the replicas of a key. Five stand-in nodes play the cluster.
func Example() {
	nodes, err := standin.Start(standin.Options{Nodes: 5, Factor: 3})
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

	// Connect keeps trying in the background, so the caller decides how long to wait.
	select {
	case <-cluster.Connected():
	case <-time.After(time.Minute):
		fmt.Println("not connected:", cluster.Ready())
		return
	}

	topology := cluster.Topology()
	fmt.Println(len(topology.LocalNodes()), "nodes in", topology.DataCenter())
	fmt.Println("partition key:", topology.PartitionKey(standin.Keyspace, "t"))
	group := topology.Group(standin.Keyspace, []byte("alice"))
	fmt.Println(len(group.Replicas()), "replicas hold alice")
	// Output:
	// 5 nodes in dc1
	// partition key: [{k text}]
	// 3 replicas hold alice
}
