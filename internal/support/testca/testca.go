// Package testca is a throwaway certificate authority for the lab and for tests.
package testca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/url"
	"os"
	"strings"
	"time"
)

// Authority signs certificates that last a week.
type Authority struct {
	// File holds its own certificate.
	File        string
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// New makes an authority and writes its certificate to a file.
func New(file string) (*Authority, error) {
	a := &Authority{File: file}
	template := newTemplate("manx lab authority")
	template.IsCA = true
	template.BasicConstraintsValid = true
	template.KeyUsage = x509.KeyUsageCertSign
	var err error
	a.key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, a.key.Public(), a.key)
	if err != nil {
		return nil, err
	}
	a.certificate, err = x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return a, os.WriteFile(file, encode("CERTIFICATE", der), 0o600)
}

// Issue writes a new key and its certificate to one file. The host is a name, an address or a
// spiffe:// identity. The certificate serves a server and a client alike.
func (a *Authority) Issue(file, host string) error {
	template := newTemplate(host)
	ip := net.ParseIP(host)
	switch {
	case ip != nil:
		template.IPAddresses = []net.IP{ip}
	case strings.HasPrefix(host, "spiffe://"):
		identity, err := url.Parse(host)
		if err != nil {
			return err
		}
		template.URIs = []*url.URL{identity}
	default:
		template.DNSNames = []string{host}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, a.certificate, key.Public(), a.key)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	return os.WriteFile(file, append(encode("PRIVATE KEY", private), encode("CERTIFICATE", certificate)...), 0o600)
}

// Client returns the settings of a client that trusts the authority and expects the host.
func (a *Authority) Client(host string) *tls.Config {
	pool := x509.NewCertPool()
	pool.AddCert(a.certificate)
	return &tls.Config{RootCAs: pool, ServerName: host}
}

func newTemplate(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-time.Hour),
		NotAfter:  time.Now().Add(7 * 24 * time.Hour),
		KeyUsage:  x509.KeyUsageDigitalSignature,
	}
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}
