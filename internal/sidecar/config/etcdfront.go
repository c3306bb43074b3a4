package config

import (
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/manx-proxy/manx/internal/support/httpapi"
)

// EtcdFront sets up the port that stands in for etcd.
//
//nolint:lll // A struct tag cannot be wrapped, and these hold the help text.
type EtcdFront struct {
	Bind       string `name:"etcd-bind" group:"etcd" placeholder:"ADDRESS" help:"Serve etcd's own API here, such as 127.0.0.1:2379. Off by default."`
	ClientAuth string `name:"etcd-client-auth" group:"etcd" default:"passthrough" enum:"passthrough,none" help:"With passthrough, etcd checks each client's login. With none, a client without one gets the sidecar's user or certificate."`
}

// LendsLogin reports whether clients without a login get the sidecar's.
func (f *EtcdFront) LendsLogin() bool { return f.ClientAuth == "none" }

// IsAt reports whether HOST:PORT leads to the port, as far as that shows without looking a name up.
func (f *EtcdFront) IsAt(address string) bool {
	ownHost, ownPort, err := net.SplitHostPort(f.Bind)
	host, port, _ := net.SplitHostPort(address)
	if err != nil || port != ownPort {
		return false
	}
	isAny := func(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }
	dialled := func(host string) string {
		if isAny(host) || strings.EqualFold(host, "localhost") {
			return "127.0.0.1"
		}
		return strings.ToLower(host)
	}
	return dialled(host) == dialled(ownHost) || (isAny(ownHost) && httpapi.IsLoopback(host))
}

// KeepsKeyValueClosed reports whether the key-value port stays shut. Without a token, it would give a client
// the very rights that the etcd port withholds.
func (s *Settings) KeepsKeyValueClosed() bool {
	hasOwnRights := s.Etcd.Username != "" || s.Etcd.CertFile != ""
	hasToken := s.KeyValue.Token != "" || s.KeyValue.TokenFile != ""
	return s.EtcdFront.Bind != "" && hasOwnRights && !hasToken && !s.EtcdFront.LendsLogin()
}

func (s *Settings) etcdFrontRules() []rule {
	f := &s.EtcdFront
	if f.Bind == "" {
		return []rule{{!f.LendsLogin(), "--etcd-client-auth needs --etcd-bind"}}
	}
	keepsStrangersOut := httpapi.IsLoopback(f.Bind) || s.ProxyCAFile != ""
	isOwn := func(endpoint string) bool {
		u, err := url.Parse(endpoint)
		return err == nil && f.IsAt(u.Host)
	}
	return []rule{
		{isListenAddress(f.Bind), fmt.Sprintf("--etcd-bind is %q; write HOST:PORT, such as 127.0.0.1:2379", f.Bind)},
		{len(s.Etcd.Endpoints) > 0, "--etcd-bind needs --etcd-endpoints"},
		{
			!slices.ContainsFunc(s.Etcd.Endpoints, isOwn),
			"--etcd-bind is one of --etcd-endpoints, so the sidecar would send requests to itself; " +
				"name etcd's members there, and bind to another address",
		},
		{
			!f.LendsLogin() || keepsStrangersOut,
			"--etcd-client-auth=none would lend the sidecar's login to anyone who can reach " + f.Bind +
				"; bind to 127.0.0.1, or require client certificates with --proxy-ca-file",
		},
	}
}
