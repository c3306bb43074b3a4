// Package frame is the codec of the CQL native protocol. It reads the few fields that routing
// needs and leaves the rest as bytes. Every slice it returns borrows from the frame it was given.
package frame

import "encoding/binary"

// HeaderSize is the length of a frame's header.
const HeaderSize = 9

// tracingIDSize is the length of the UUID that leads a traced response.
const tracingIDSize = 16

// MaxBody is the protocol's own limit on the body of a frame.
const MaxBody = 256 << 20

// Version is a protocol version, with [Response] set in frames from a server.
type Version byte

// The protocol versions.
const (
	V3 Version = 3
	V4 Version = 4
	V5 Version = 5

	Response Version = 0x80
)

// Flags are the flags of a frame's header.
type Flags byte

// The header flags.
const (
	Compressed Flags = 1 << iota
	Tracing
	HasPayload
	HasWarnings
)

// Op is a frame's opcode.
type Op byte

// The opcodes.
const (
	OpError         Op = 0x00
	OpStartup       Op = 0x01
	OpReady         Op = 0x02
	OpAuthenticate  Op = 0x03
	OpOptions       Op = 0x05
	OpSupported     Op = 0x06
	OpQuery         Op = 0x07
	OpResult        Op = 0x08
	OpPrepare       Op = 0x09
	OpExecute       Op = 0x0A
	OpRegister      Op = 0x0B
	OpEvent         Op = 0x0C
	OpBatch         Op = 0x0D
	OpAuthChallenge Op = 0x0E
	OpAuthResponse  Op = 0x0F
	OpAuthSuccess   Op = 0x10
)

// EventStream is the stream on which a server pushes events.
const EventStream int16 = -1

// The events that a connection can register for.
const (
	TopologyEvent = "TOPOLOGY_CHANGE"
	StatusEvent   = "STATUS_CHANGE"
	SchemaEvent   = "SCHEMA_CHANGE"
)

// Frame is one message as it is on the wire, header included.
type Frame []byte

// Version returns the protocol version, without the direction.
func (f Frame) Version() Version { return Version(f[0]) &^ Response }

// IsResponse reports whether a server sent the frame.
func (f Frame) IsResponse() bool { return Version(f[0])&Response != 0 }

// Has reports whether the header carries the flag.
func (f Frame) Has(flag Flags) bool { return Flags(f[1])&flag != 0 }

// Stream returns the id that pairs a response with its request.
func (f Frame) Stream() int16 { return int16(binary.BigEndian.Uint16(f[2:])) }

// SetStream changes the stream id in place.
func (f Frame) SetStream(id int16) { binary.BigEndian.PutUint16(f[2:], uint16(id)) }

// Op returns the opcode.
func (f Frame) Op() Op { return Op(f[4]) }

// clearFlag removes a flag from the header, in place.
func (f Frame) clearFlag(flag Flags) { f[1] &^= byte(flag) }

// declaredSize returns the length of the body according to the header. It may be negative.
func (f Frame) declaredSize() int { return int(int32(binary.BigEndian.Uint32(f[5:]))) }

// sealed writes the body's length into the header, and returns the frame.
func (f Frame) sealed() Frame {
	binary.BigEndian.PutUint32(f[5:], uint32(len(f)-HeaderSize))
	return f
}

// Message returns a decoder at the message itself, past any tracing id, warnings and payload.
func (f Frame) Message() Decoder {
	d := f.atPayload()
	if f.Has(HasPayload) {
		for n := d.Short(); n > 0 && d.OK(); n-- {
			d.requireUTF8(d.ShortBytes())
			d.Value()
		}
	}
	return d
}

// atPayload returns a decoder at the custom payload, or where that would be.
func (f Frame) atPayload() Decoder {
	d := Decoder{rest: f[HeaderSize:]}
	if !f.IsResponse() {
		return d
	}
	if f.Has(Tracing) {
		d.take(tracingIDSize)
	}
	if f.Has(HasWarnings) {
		for n := d.Short(); n > 0 && d.OK(); n-- {
			d.ShortBytes()
		}
	}
	return d
}
