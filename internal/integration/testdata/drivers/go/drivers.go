package main

import (
	"strings"
	"time"

	gocql2 "github.com/apache/cassandra-gocql-driver/v2"
	"github.com/apache/cassandra-gocql-driver/v2/lz4"
	"github.com/apache/cassandra-gocql-driver/v2/snappy"
	"github.com/gocql/gocql"
)

// patience replaces a default that is tight for a machine that also runs the cluster.
const patience = 30 * time.Second

func connectV1(to target) (driver, error) {
	config := gocql.NewCluster(to.host)
	config.Port = to.port
	config.ProtoVersion = to.version
	config.Keyspace = "app"
	config.Timeout = patience
	config.Authenticator = gocql.PasswordAuthenticator{Username: superuser, Password: superuser}
	if to.proxy != nil {
		config.Dialer = to.proxy
	} else {
		config.SslOpts = &gocql.SslOptions{CaPath: to.caFile, EnableHostVerification: true}
	}
	if to.compression == "snappy" {
		config.Compressor = gocql.SnappyCompressor{}
	}
	session, err := config.CreateSession()
	if err != nil {
		return driver{}, err
	}
	return driver{
		query: func(cql string, values ...any) ([]map[string]any, error) {
			query := session.Query(cql, values...).PageSize(7)
			if strings.Contains(cql, " IF ") {
				query.NoSkipMetadata() // as its own ScanCAS does
			}
			return query.Iter().SliceMap()
		},
		batch: func(cql string, values []any) error {
			batch := session.NewBatch(gocql.LoggedBatch)
			for _, value := range values {
				batch.Query(cql, value)
			}
			return session.ExecuteBatch(batch)
		},
		close: session.Close,
		unset: gocql.UnsetValue,
	}, nil
}

func connectV2(to target) (driver, error) {
	config := gocql2.NewCluster(to.host)
	config.Port = to.port
	config.ProtoVersion = to.version
	config.Keyspace = "app"
	config.Timeout = patience
	config.Authenticator = gocql2.PasswordAuthenticator{Username: superuser, Password: superuser}
	if to.proxy != nil {
		config.Dialer = to.proxy
	} else {
		config.SslOpts = &gocql2.SslOptions{CaPath: to.caFile, EnableHostVerification: true}
	}
	switch to.compression {
	case "lz4":
		config.Compressor = lz4.LZ4Compressor{}
	case "snappy":
		config.Compressor = snappy.SnappyCompressor{}
	}
	session, err := config.CreateSession()
	if err != nil {
		return driver{}, err
	}
	return driver{
		query: func(cql string, values ...any) ([]map[string]any, error) {
			return session.Query(cql, values...).PageSize(7).Iter().SliceMap()
		},
		batch: func(cql string, values []any) error {
			batch := session.Batch(gocql2.LoggedBatch)
			for _, value := range values {
				batch.Query(cql, value)
			}
			return batch.Exec()
		},
		close: session.Close,
		unset: gocql2.UnsetValue,
	}, nil
}
