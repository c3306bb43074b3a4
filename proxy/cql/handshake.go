package cql

import (
	"fmt"
	"slices"
	"time"

	"github.com/manx-proxy/manx/backends/cassandra"
	"github.com/manx-proxy/manx/internal/frame"
)

// protocolError is a fault after which a connection cannot go on.
type protocolError struct {
	stream  int16
	message string
}

// unsupportedVersion uses the words that drivers look for before they try a lower version.
func unsupportedVersion(e *frame.VersionError) *protocolError {
	return &protocolError{e.Stream, fmt.Sprintf(
		"Invalid or unsupported protocol version (%d); supported versions are (4/v4)", e.First&^byte(frame.Response))}
}

func supported(v frame.Version) frame.Frame {
	return frame.New(v|frame.Response, frame.OpSupported).Short(3).
		Text("CQL_VERSION").Strings("3.4.5").
		Text("COMPRESSION").Strings().
		Text("PROTOCOL_VERSIONS").Strings("4/v4").
		Frame()
}

func (c *client) handshake(f frame.Frame) *protocolError {
	if f.Op() != frame.OpStartup {
		return &protocolError{f.Stream(), fmt.Sprintf("manx: got opcode 0x%02x before STARTUP", f.Op())}
	}
	d := f.Message()
	options := d.StringMap()
	switch {
	case !d.OK():
		return &protocolError{f.Stream(), "manx: STARTUP is malformed"}
	case options["COMPRESSION"] != "":
		return &protocolError{f.Stream(), "manx: compression is not offered; turn it off in the driver"}
	}
	c.session = c.server.config.Cluster.Session(cassandra.Profile{})
	c.wire.SetReadDeadline(time.Time{})
	c.sendReady(f.Stream())
	return nil
}

func (c *client) register(f frame.Frame) {
	d := f.Message()
	events := d.Strings()
	if !d.OK() {
		c.refuse(f.Stream(), frame.Errorf(frame.Invalid, "manx: REGISTER is malformed"))
		return
	}
	c.sendReady(f.Stream())
	if slices.Contains(events, frame.SchemaEvent) {
		c.server.subscribe(c)
	}
}

func (c *client) sendReady(stream int16) {
	c.send(stream, frame.New(c.version|frame.Response, frame.OpReady).Frame())
}
