package cqltest

import (
	"testing"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

// ConnectAsJava connects without a login, in the name of a driver that is known to wait for schema
// agreement. An application can turn that off, so nothing may rest on the name.
func ConnectAsJava(tb testing.TB, address string, version frame.Version) *Client {
	tb.Helper()
	c := Dial(tb, address)
	c.Version = version
	startup := map[string]string{"CQL_VERSION": "3.0.0", "DRIVER_NAME": "Apache Cassandra Java Driver"}
	reply := c.Must(frame.New(version, frame.OpStartup).StringMap(startup).Frame())
	if reply.Op() != frame.OpReady {
		tb.Fatalf("STARTUP got %q", reply)
	}
	c.Wire.SetFraming(frame.Framing{Version: version})
	return c
}
