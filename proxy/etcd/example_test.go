package etcd_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	backend "github.com/manx-proxy/manx/backends/etcd"
	"github.com/manx-proxy/manx/bench/etcdlab"
	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/proxy/etcd"
)

// etcd's own client needs nothing but the front's address.
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	lab, err := etcdlab.Start(ctx, nil, "a", "b", "c") // three members inside this process
	if err != nil {
		log.Fatal(err)
	}
	defer lab.Close()
	cluster := backend.Connect(backend.Config{
		Endpoints:      []string{lab.Members[0].URL()},
		Dispatcher:     proxy.NewDispatcher(proxy.Config{}),
		ConnectTimeout: 5 * time.Second,
		RequestTimeout: 12 * time.Second,
		Log:            slog.Default(),
	})
	defer cluster.Close()
	<-cluster.Connected()

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		log.Panic(err)
	}
	server := etcd.NewServer(etcd.Config{
		Cluster:         cluster,
		MaxRequestSize:  2 << 20,
		MaxConnections:  100,
		ShutdownTimeout: 5 * time.Second,
		Log:             slog.Default(),
	})
	go server.Serve(ctx, listener)
	defer stop()

	client, err := clientv3.New(clientv3.Config{Endpoints: []string{listener.Addr().String()}})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	if _, err := client.Put(ctx, "greeting", "hello"); err != nil {
		log.Panic(err)
	}
	found, err := client.Get(ctx, "greeting")
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(string(found.Kvs[0].Value))
	// Output: hello
}
