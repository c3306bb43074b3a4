package demo

import (
	"bytes"
	"context"
	"fmt"

	"github.com/gocql/gocql"
	"golang.org/x/sync/errgroup"

	"github.com/manx-proxy/manx/bench/cluster"
	"github.com/manx-proxy/manx/bench/load"
)

const (
	keyspace = "manx_demo"
	rows     = 1000
	rowSize  = 1000
)

func valueOf(key int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%04d", key), rowSize/4) }

func fillTable(ctx context.Context, c *cluster.Cluster) error {
	session, err := c.Nodes[0].Driver().CreateSession()
	if err != nil {
		return err
	}
	defer session.Close()
	for _, ddl := range []string{
		fmt.Sprintf("CREATE KEYSPACE %s WITH replication = {'class': 'NetworkTopologyStrategy', '%s': 3}", keyspace, cluster.DataCenter),
		fmt.Sprintf("CREATE TABLE %s.items (k int PRIMARY KEY, v blob)", keyspace),
	} {
		if err := session.Query(ddl).WithContext(ctx).Exec(); err != nil {
			return err
		}
	}
	var writers errgroup.Group
	writers.SetLimit(16)
	for key := range rows {
		insert := session.Query("INSERT INTO "+keyspace+".items (k, v) VALUES (?, ?)", key, valueOf(key))
		writers.Go(insert.WithContext(ctx).Consistency(gocql.All).Exec)
	}
	return writers.Wait()
}

// connect opens the same client for a node and for a sidecar: gocql, token-aware, replicas shuffled.
func connect(address string) (*gocql.Session, error) {
	config := cluster.Driver(address)
	config.Keyspace = keyspace
	config.PoolConfig.HostSelectionPolicy = gocql.TokenAwareHostPolicy(gocql.RoundRobinHostPolicy(), gocql.ShuffleReplicas())
	return config.CreateSession()
}

// reads goes through the keys and the sessions in turn. A wrong value counts as a failure.
func reads(level gocql.Consistency, sessions ...*gocql.Session) load.Operation {
	return func(ctx context.Context, i int) error {
		key := i % rows
		var value []byte
		query := sessions[i%len(sessions)].Query("SELECT v FROM items WHERE k = ?", key)
		if err := query.WithContext(ctx).Consistency(level).Scan(&value); err != nil {
			return err
		}
		if !bytes.Equal(value, valueOf(key)) {
			return fmt.Errorf("key %d came back with another value", key)
		}
		return nil
	}
}
