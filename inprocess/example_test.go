package inprocess_test

import (
	"context"
	"fmt"
	"log"

	"github.com/gocql/gocql"

	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/inprocess"
)

func Example() {
	nodes, err := standin.Start(standin.Options{Nodes: 3, Factor: 3}) // in place of your cluster
	if err != nil {
		log.Panic(err)
	}
	defer nodes.Close()

	p, err := inprocess.Start(context.Background(), inprocess.Config{
		ContactPoints: []string{nodes.Nodes()[0].Address()},
	})
	if err != nil {
		log.Panic(err)
	}
	defer p.Close()

	cluster := gocql.NewCluster("127.0.0.1")
	cluster.Dialer = p
	session, err := cluster.CreateSession()
	if err != nil {
		log.Panic(err)
	}
	defer session.Close()

	var value string
	err = session.Query("SELECT v FROM standin.t WHERE k = ?", "hello").Scan(&value)
	fmt.Println(value, err)
	// Output: hello <nil>
}
