package core

import (
	"fmt"
	"log/slog"
	"net"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/sidecar/config"
	"github.com/manx-proxy/manx/internal/support/secrets"
)

// ClusterConfig returns a sidecar's way to its cluster. It fails if a file that the settings name is unusable.
func ClusterConfig(s *config.Settings, log *slog.Logger) (cassandra.Config, error) {
	c, err := Access(&s.Cassandra, log)
	c.Rack = s.Zones.Rack
	c.FailoverDataCenters = s.Zones.FailoverDataCenters
	c.FailoverLocalLevels = s.Zones.FailoverLocalLevels
	c.MaxSessions = s.MaxSessions
	c.ReadsWriteRules = s.HedgeWrites
	c.Conns = s.NumConns
	c.ConnectTimeout = s.ConnectTimeout
	c.HeartbeatInterval = s.HeartbeatInterval
	c.IdleTimeout = s.IdleTimeout
	c.RequestTimeout = s.RequestTimeout
	c.ReadinessTimeout = s.ReadinessTimeout
	return c, err
}

// Access returns the part of that which any client needs: addresses, login and TLS.
func Access(s *config.Cassandra, log *slog.Logger) (cassandra.Config, error) {
	c := cassandra.Config{ContactPoints: s.ContactPoints, Port: s.Port, DataCenter: s.DataCenter, Log: log}
	var err error
	c.AddressMap, err = s.MappedAddresses()
	if err != nil {
		return c, err
	}
	username, err := secrets.Text(log, s.Username, s.UsernameFile)
	if err != nil {
		return c, fmt.Errorf("%w; check --username-file", err)
	}
	password, err := secrets.Text(log, s.Password, s.PasswordFile)
	if err != nil {
		return c, fmt.Errorf("%w; check --password-file", err)
	}
	if username() != "" {
		c.Login = func() (string, string) { return username(), password() }
	}
	if !s.UsesTLS() {
		return c, nil
	}
	check := secrets.HostCheck{Off: !s.TLSHostCheck, ServerName: s.TLSServerName}
	for _, point := range s.ContactPoints {
		if host, _, err := net.SplitHostPort(point); err == nil {
			point = host
		}
		if net.ParseIP(point) == nil { // a name often stands for all nodes; an address, never
			check.Aliases = append(check.Aliases, point)
		}
	}
	files := secrets.TLSFiles{Cert: s.TLSCertFile, Key: s.TLSKeyFile, CA: s.TLSCAFile}
	c.TLS, err = secrets.ClientTLS(log, files, check)
	if err != nil {
		return c, fmt.Errorf("%w; check --tls-ca-file, --tls-cert-file and --tls-key-file", err)
	}
	return c, nil
}
