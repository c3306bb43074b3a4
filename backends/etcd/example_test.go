package etcd_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/bench/etcdlab"
	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/proxy"
)

// One endpoint is enough: the cluster finds the other members, and picks one for each request.
func Example() {
	lab, err := etcdlab.Start(context.Background(), nil, "a", "b", "c") // three members inside this process
	if err != nil {
		log.Fatal(err)
	}
	defer lab.Close()

	cluster := etcd.Connect(etcd.Config{
		Endpoints:      []string{lab.Members[0].URL()},
		Dispatcher:     proxy.NewDispatcher(proxy.Config{}),
		ConnectTimeout: 5 * time.Second,
		RequestTimeout: 12 * time.Second,
		Log:            slog.Default(),
	})
	defer cluster.Close()
	<-cluster.Connected()
	fmt.Println(len(cluster.Replicas()), "members")

	key := []byte("greeting")
	if _, err := cluster.Do(keyvalue.Request{Verb: keyvalue.Put, Key: key, Value: []byte("hello")}); err != nil {
		log.Print(err)
	}
	found, err := cluster.Do(keyvalue.Request{Verb: keyvalue.Get, Key: key, Consistency: keyvalue.Strong})
	fmt.Println(string(found.Value), err)
	// Output:
	// 3 members
	// hello <nil>
}
