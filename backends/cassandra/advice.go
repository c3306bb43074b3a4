package cassandra

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"syscall"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

// adviceError is a fault together with what an operator can do about it.
type adviceError struct {
	cause error
	fix   string
}

func (e *adviceError) Error() string { return e.cause.Error() + "; " + e.fix }
func (e *adviceError) Unwrap() error { return e.cause }

// fixFor returns the fix that an error already carries, or "".
func fixFor(err error) string {
	if advice, ok := errors.AsType[*adviceError](err); ok {
		return advice.fix
	}
	return ""
}

// Advise adds the likely fix to a failure to reach a node.
func (c *Cluster) Advise(err error) error {
	if fixFor(err) != "" {
		return err
	}
	return &adviceError{cause: err, fix: c.likelyFix(err)}
}

func (c *Cluster) likelyFix(err error) string {
	version, isNotCQL := errors.AsType[*frame.VersionError](err)
	op, isOp := errors.AsType[*net.OpError](err)
	isHangUp := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	// Once the settings have worked, a hang-up is no sign of a wrong one.
	hungUpAtStart := isHangUp && c.Topology() == nil
	switch {
	case is[*net.DNSError](err):
		return "check the host names in --contact-points"
	case errors.Is(err, errLoginRequired):
		return "set --username and --password"
	case hasCode(err, frame.BadCredentials):
		return "check --username and --password"
	case is[x509.HostnameError](err):
		return "give the name in its certificate with --tls-server-name"
	case is[x509.UnknownAuthorityError](err):
		return "give the authority that signed its certificate with --tls-ca-file"
	case is[x509.CertificateInvalidError](err):
		return "renew the node's certificate"
	case isOp && op.Op == "remote error":
		return "the node refuses the TLS connection; " +
			"if it requires a client certificate, check --tls-cert-file and --tls-key-file"
	case is[tls.RecordHeaderError](err), hungUpAtStart && c.config.TLS != nil:
		return "the node does not seem to speak TLS on this port; drop the --tls settings, or check --port"
	case isNotCQL && version.IsTLS(), hungUpAtStart:
		return "the node seems to require TLS; set --tls, and --tls-ca-file for a private authority"
	default:
		return "check that Cassandra is up, and that --contact-points and --port name its CQL address"
	}
}

// is reports whether err wraps an error of type E.
func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func hasCode(err error, code frame.Code) bool {
	e, ok := errors.AsType[*frame.Error](err)
	return ok && e.Code == code
}

// isRefusal reports whether a node turned down the login or keyspace, as every other would.
func isRefusal(err error) bool {
	e, ok := errors.AsType[*frame.Error](err)
	return ok && (e.Code == frame.BadCredentials || e.Code >= frame.SyntaxError)
}
