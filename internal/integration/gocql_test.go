package integration

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	gocql2 "github.com/apache/cassandra-gocql-driver/v2"
	"github.com/apache/cassandra-gocql-driver/v2/lz4"
	"github.com/apache/cassandra-gocql-driver/v2/snappy"
	"github.com/gocql/gocql"
	"go.uber.org/atomic"
	"golang.org/x/sync/errgroup"

	"github.com/manx-proxy/manx/bench/cluster"
)

// driverPatience replaces a default that is tight for a machine that also runs the cluster.
const driverPatience = 30 * time.Second

// goDriver is what the suite needs of either generation of gocql.
type goDriver struct {
	query func(cql string, values ...any) ([]map[string]any, error)
	batch func(cql string, values []any) error
	unset any
}

func gocqlV1(t *testing.T, to target, steps []step) []string {
	config := cluster.Driver(to.host)
	config.Port, _ = strconv.Atoi(to.port)
	config.ProtoVersion, _ = strconv.Atoi(to.version)
	config.Keyspace = "app"
	config.Timeout = driverPatience
	config.Authenticator = gocql.PasswordAuthenticator{Username: cluster.Superuser, Password: cluster.Superuser}
	config.SslOpts = &gocql.SslOptions{CaPath: shared.cluster.CAFile(), EnableHostVerification: true}
	if to.compression == "snappy" {
		config.Compressor = gocql.SnappyCompressor{}
	}
	session := open(t, config)
	defer session.Close()
	return goDriver{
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
		unset: gocql.UnsetValue,
	}.run(steps)
}

func gocqlV2(t *testing.T, to target, steps []step) []string {
	config := gocql2.NewCluster(to.host)
	config.Port, _ = strconv.Atoi(to.port)
	config.ProtoVersion, _ = strconv.Atoi(to.version)
	config.Keyspace = "app"
	config.Timeout = driverPatience
	config.Authenticator = gocql2.PasswordAuthenticator{Username: cluster.Superuser, Password: cluster.Superuser}
	config.SslOpts = &gocql2.SslOptions{CaPath: shared.cluster.CAFile(), EnableHostVerification: true}
	switch to.compression {
	case "lz4":
		config.Compressor = lz4.LZ4Compressor{}
	case "snappy":
		config.Compressor = snappy.SnappyCompressor{}
	}
	session, err := config.CreateSession()
	must(t, err)
	defer session.Close()
	return goDriver{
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
		unset: gocql2.UnsetValue,
	}.run(steps)
}

func (d goDriver) run(steps []step) (lines []string) {
	for _, s := range steps {
		line, err := d.step(s)
		if err != nil {
			line = "error " + err.Error()
		}
		lines = append(lines, line)
	}
	return lines
}

func (d goDriver) step(s step) (string, error) {
	var values []any
	for _, value := range s.values {
		values = append(values, d.value(value))
	}
	switch s.kind {
	case "batch":
		return "rows=0", d.batch(s.cql, values)
	case "burst":
		var all errgroup.Group
		var count atomic.Int64
		for range values[0].(int) {
			all.Go(func() error {
				rows, err := d.query(s.cql)
				count.Add(int64(len(rows)))
				return err
			})
		}
		err := all.Wait()
		return fmt.Sprint("rows=", count.Load()), err
	default:
		rows, err := d.query(s.cql, values...)
		return fmt.Sprint("rows=", len(rows), " ", rows), err
	}
}

func (d goDriver) value(spelled string) any {
	kind, text, _ := strings.Cut(spelled, ":")
	n, _ := strconv.Atoi(text)
	switch kind {
	case "null":
		return nil
	case "unset":
		return d.unset
	case "int":
		return n
	case "big":
		return strings.Repeat("x", n)
	case "list":
		return strings.Split(text, ",")
	case "fields":
		fields := map[string]any{}
		for name := range strings.SplitSeq(text, ",") {
			fields[name] = "my " + name
		}
		return fields
	default:
		return text
	}
}
