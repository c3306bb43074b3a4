package cassandra

import (
	"errors"
	"net"

	"github.com/manx-proxy/manx/internal/frame"
)

var errLoginRequired = errors.New("the cluster requires a login")

// adviceError is a fault together with what an operator can do about it.
type adviceError struct {
	cause error
	fix   string
}

func (e *adviceError) Error() string { return e.cause.Error() + "; " + e.fix }
func (e *adviceError) Unwrap() error { return e.cause }

func fixFor(err error) string {
	if advice, ok := errors.AsType[*adviceError](err); ok {
		return advice.fix
	}
	return ""
}

// withAdvice adds the likely fix to a failure to reach the cluster.
func withAdvice(err error) error {
	if fixFor(err) != "" {
		return err
	}
	fix := "check that Cassandra is up, and that --contact-points and --port name its CQL address"
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		fix = "check the host names in --contact-points"
	} else if e, ok := errors.AsType[*frame.Error](err); ok && e.Code == frame.BadCredentials {
		fix = "check --username and --password"
	} else if errors.Is(err, errLoginRequired) {
		fix = "set --username and --password"
	}
	return &adviceError{err, fix}
}
