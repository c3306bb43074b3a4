package config

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"slices"

	"github.com/manx-proxy/manx/internal/cql/cqltext"
	"github.com/manx-proxy/manx/internal/support/httpapi"
	"github.com/manx-proxy/manx/keyvalue"
)

// Etcd says how to reach an etcd cluster.
type Etcd struct {
	Endpoints    []string `name:"etcd-endpoints" group:"etcd" placeholder:"URL" help:"etcd members to discover the cluster from. https means TLS."`
	Username     string   `name:"etcd-username" group:"etcd" placeholder:"USER" help:"Login."`
	Password     string   `name:"etcd-password" group:"etcd" placeholder:"TEXT" help:"Its password."`
	PasswordFile string   `name:"etcd-password-file" group:"etcd" placeholder:"FILE" help:"File that holds it."`
	CAFile       string   `name:"etcd-ca-file" group:"etcd" placeholder:"FILE" help:"Authorities to trust in place of the system's."`
	CertFile     string   `name:"etcd-cert-file" group:"etcd" placeholder:"FILE" help:"Client certificate."`
	KeyFile      string   `name:"etcd-key-file" group:"etcd" placeholder:"FILE" help:"Its key."`
	// Dial lets the lab put delays between a sidecar and the members.
	Dial func(ctx context.Context, address string) (net.Conn, error) `kong:"-"`
}

func (e *Etcd) rules() []rule {
	isPlain := func(endpoint string) bool { return !isURL(endpoint, "https") }
	return []rule{
		{!slices.ContainsFunc(e.Endpoints, func(endpoint string) bool { return !isURL(endpoint, "http", "https") }),
			"--etcd-endpoints takes URLs with a port and without a login, such as http://127.0.0.1:2379"},
		{e.CAFile+e.CertFile == "" || !slices.ContainsFunc(e.Endpoints, isPlain), "--etcd-ca-file and --etcd-cert-file need https in --etcd-endpoints"},
		{(e.CertFile == "") == (e.KeyFile == ""), "--etcd-cert-file and --etcd-key-file go together; they may name the same file"},
		{e.Password == "" || e.PasswordFile == "", "give --etcd-password or --etcd-password-file, not both"},
		{e.Password+e.PasswordFile == "" || e.Username != "", "an etcd password needs --etcd-username"},
	}
}

func isURL(s string, schemes ...string) bool {
	u, err := url.Parse(s)
	return err == nil && slices.Contains(schemes, u.Scheme) && u.Port() != "" && u.User == nil
}

// KeyValue sets up the key-value front.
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
	if t := cqltext.Tokens(k.Table); len(t) == 3 && t[0].Name() != "" && t[1].Is(".") && t[2].Name() != "" {
		return t[0].Name(), t[2].Name()
	}
	return "", ""
}

func (s *Settings) keyValueRules() []rule {
	k := &s.KeyValue
	keyspace, _ := k.TableName()
	return append(tokenRules("--kv-bind", k.Bind, "--kv-token", k.Token, k.TokenFile),
		rule{k.Table == "" || keyspace != "", fmt.Sprintf("--kv-table is %q; write KEYSPACE.TABLE", k.Table)},
		rule{k.Table == "" || len(s.ContactPoints) > 0, "--kv-table needs --contact-points"},
		rule{k.Table == "" || len(s.Etcd.Endpoints) == 0, "the key-value front has one store; give --kv-table or --etcd-endpoints"},
		rule{s.Leaders.Optimizer == "" || s.Leaders.Location != "" || len(s.ContactPoints) > 0, "--optimizer needs --location"},
		rule{!k.AdaptiveQuorums || k.Table != "" && s.Leaders.Optimizer != "", "--adaptive-quorums needs --kv-table and --optimizer"},
		rule{k.MinWriteQuorum == 0 || k.MinWriteQuorum > 0 && k.AdaptiveQuorums, "--min-write-quorum must be at least 1, and needs --adaptive-quorums"},
		rule{!k.Create || k.Table != "", "--kv-create needs --kv-table"},
		rule{0 < k.MaxValueSize && k.MaxValueSize <= 32<<20, "--kv-max-value-size must be from 1 byte to 32MiB"})
}

// tokenRules hold for a port that needs a token off loopback.
func tokenRules(bindFlag, bind, tokenFlag, token, tokenFile string) []rule {
	return []rule{
		{isListenAddress(bind), fmt.Sprintf("%s is %q; write HOST:PORT", bindFlag, bind)},
		{token == "" || tokenFile == "", fmt.Sprintf("give %s or %[1]s-file, not both", tokenFlag)},
		{httpapi.IsLoopback(bind) || token+tokenFile != "", fmt.Sprintf("%s %s is not on loopback, so it needs %s or %[3]s-file", bindFlag, bind, tokenFlag)},
	}
}
