package secrets

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"slices"
	"time"
)

// TLSFiles name PEM files. Each may be empty.
type TLSFiles struct{ Cert, Key, CA string }

// identity is the current content of TLSFiles.
type identity struct {
	certificates Source[[]tls.Certificate]
	authorities  Source[*x509.CertPool]
}

func (f TLSFiles) load(log *slog.Logger) (id identity, err error) {
	id = identity{
		certificates: func() []tls.Certificate { return nil },
		authorities:  func() *x509.CertPool { return nil },
	}
	if f.Cert != "" {
		id.certificates, err = watch(log, parseKeyPair, f.Cert, f.Key)
	}
	if f.CA != "" && err == nil {
		id.authorities, err = watch(log, parseAuthorities, f.CA)
	}
	return id, err
}

// parseKeyPair takes the contents of a certificate's file and of its key's.
func parseKeyPair(pem ...[]byte) ([]tls.Certificate, error) {
	certificate, err := tls.X509KeyPair(pem[0], pem[1])
	return []tls.Certificate{certificate}, err
}

func parseAuthorities(pem ...[]byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(pem[0]) {
		return nil, errors.New("the file holds no PEM certificate")
	}
	return pool, nil
}

// ServerTLS returns the settings of a listener. With a CA, it requires client certificates.
func ServerTLS(log *slog.Logger, files TLSFiles) (*tls.Config, error) {
	id, err := files.load(log)
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := &tls.Config{
			Certificates:                id.certificates(),
			ClientCAs:                   id.authorities(),
			SessionTicketsDisabled:      true, // a resumed session would outlive the rotation
			DynamicRecordSizingDisabled: true,
		}
		if files.CA != "" {
			config.ClientAuth = tls.RequireAndVerifyClientCert
		}
		return config, nil
	}}, err
}

// HostCheck says which names a node's certificate may have besides the node's own.
type HostCheck struct {
	// Off accepts any name. The certificate must still come from a trusted authority.
	Off bool
	// ServerName is also sent to the node.
	ServerName string
	Aliases    []string
}

// ClientTLS returns a function that gives the settings for connecting to the node at an IP address.
// Without a CA, the system's are trusted.
func ClientTLS(log *slog.Logger, files TLSFiles, check HostCheck) (func(ip string) *tls.Config, error) {
	id, err := files.load(log)
	return func(ip string) *tls.Config {
		return &tls.Config{
			ServerName:                  check.ServerName,
			Certificates:                id.certificates(),
			DynamicRecordSizingDisabled: true,
			// The built-in check knows one name only, so VerifyConnection takes its place.
			InsecureSkipVerify: true,
			VerifyConnection: func(state tls.ConnectionState) error {
				options := x509.VerifyOptions{Roots: id.authorities(), Intermediates: x509.NewCertPool()}
				for _, intermediate := range state.PeerCertificates[1:] {
					options.Intermediates.AddCert(intermediate)
				}
				if _, err := state.PeerCertificates[0].Verify(options); err != nil || check.Off {
					return err
				}
				return check.verify(state.PeerCertificates[0], ip, files.CA != "")
			},
		}
	}, err
}

// verify accepts the node's address, a configured name, or the name that the address has in DNS.
// Cassandra announces its nodes by address, while their certificates often carry names.
func (c HostCheck) verify(certificate *x509.Certificate, ip string, privateCA bool) error {
	fits := func(name string) bool { return name != "" && certificate.VerifyHostname(name) == nil }
	mismatch := certificate.VerifyHostname(ip)
	if mismatch == nil || fits(c.ServerName) || slices.ContainsFunc(c.Aliases, fits) {
		return nil
	}
	// With public authorities, whoever could forge the DNS answer would have a certificate to match it.
	if !privateCA || len(certificate.DNSNames) == 0 {
		return mismatch
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if names, _ := net.DefaultResolver.LookupAddr(ctx, ip); slices.ContainsFunc(names, fits) {
		return nil
	}
	return mismatch
}
