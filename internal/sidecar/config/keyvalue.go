package config

import (
	"fmt"
	"slices"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/keyvalue"
)

// KeyValue sets up the key-value front.
//
//nolint:lll // A struct tag cannot be wrapped, and these hold the help text.
type KeyValue struct {
	Bind         string               `name:"kv-bind" group:"Key-value front" default:"127.0.0.1:8080" help:"Address to serve /v1/kv/ on."`
	Table        string               `name:"kv-table" group:"Key-value front" placeholder:"KS.TABLE" help:"Keep the values in this Cassandra table, in place of etcd."`
	Create       bool                 `name:"kv-create" group:"Key-value front" help:"Create that table if it is missing."`
	Consistency  keyvalue.Consistency `name:"kv-consistency" group:"Key-value front" default:"strong" enum:"weak,bounded,strong" help:"Of reads that name none: ${enum}."`
	MaxValueSize Size                 `name:"kv-max-value-size" group:"Key-value front" default:"1MiB" help:"Largest value."`
	Token        string               `name:"kv-token" group:"Key-value front" placeholder:"TEXT" help:"Bearer token that callers must send. Needed off loopback."`
	TokenFile    string               `name:"kv-token-file" group:"Key-value front" placeholder:"FILE" help:"File that holds it."`

	AdaptiveQuorums bool `group:"Key-value front" help:"Let the optimizer tune the read and write quorums of --kv-table."`
	MinWriteQuorum  int  `group:"Key-value front" placeholder:"W" help:"Let writes wait for as few replicas as this, which is less durable. By default a majority."`
}

// TableName returns the keyspace and the table, read as CQL would. They are empty if it is malformed.
func (k *KeyValue) TableName() (keyspace, table string) {
	tokens := cqltext.Tokens(k.Table)
	if len(tokens) != 3 || !tokens[1].Is(".") {
		return "", ""
	}
	keyspace = tokens[0].Name()
	table = tokens[2].Name()
	if keyspace == "" || table == "" {
		return "", ""
	}
	return keyspace, table
}

func (s *Settings) keyValueRules() []rule {
	k := &s.KeyValue
	keyspace, _ := k.TableName()
	hasTable := k.Table != ""
	hasCassandra := len(s.ContactPoints) > 0
	hasEtcd := len(s.Etcd.Endpoints) > 0
	hasOptimizer := s.Leaders.Optimizer != ""
	knowsLocation := s.Leaders.Location != "" || hasCassandra
	return slices.Concat(tokenRules("--kv-bind", k.Bind, "--kv-token", k.Token, k.TokenFile), []rule{
		{!hasTable || keyspace != "", fmt.Sprintf("--kv-table is %q; write KEYSPACE.TABLE", k.Table)},
		{!hasTable || hasCassandra, "--kv-table needs --contact-points"},
		{!hasTable || !hasEtcd, "the key-value front has one store; give --kv-table or --etcd-endpoints"},
		{!hasOptimizer || knowsLocation, "--optimizer needs --location"},
		{!k.AdaptiveQuorums || (hasTable && hasOptimizer), "--adaptive-quorums needs --kv-table and --optimizer"},
		{
			k.MinWriteQuorum == 0 || (k.MinWriteQuorum > 0 && k.AdaptiveQuorums),
			"--min-write-quorum must be at least 1, and needs --adaptive-quorums",
		},
		{!k.Create || hasTable, "--kv-create needs --kv-table"},
		{0 < k.MaxValueSize && k.MaxValueSize <= 32<<20, "--kv-max-value-size must be from 1 byte to 32MiB"},
	})
}
