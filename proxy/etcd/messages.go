package etcd

import (
	"encoding/binary"
	"errors"
	"io"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/manx-proxy/manx/internal/etcdwire"
)

// prefixSize is that of what comes before each message of gRPC: a flag for compression, and the length.
const prefixSize = 5

var (
	errCompressed = status.Error(codes.Unimplemented, "manx: compressed messages are not supported")
	errCutShort   = status.Error(codes.InvalidArgument, "manx: the call ends in the middle of a message")
	errNoInbox    = status.Error(codes.Internal, "manx: it was built with a release of grpc-go that it cannot use")
	errTooSlow    = status.Error(codes.Unavailable,
		"manx: the request came too slowly, while others needed its room in --memory-budget")
)

// inbox is the stream beneath a [grpc.ServerStream]. RecvMsg shows a message only once it is whole. Here its length
// comes first, and flow control holds all but one window of it back in the client until Read is called.
type inbox interface {
	ReadMessageHeader(prefix []byte) error
	Read(size int) (mem.BufferSlice, error)
	// WriteStatus ends the call. It does not block.
	WriteStatus(*status.Status) error
}

// receive returns the next request, which must be released. Any error but [io.EOF] ends the call.
func (c *call) receive() (etcdwire.Message, error) {
	request, err := c.readMessage()
	if err == nil || errors.Is(err, io.EOF) {
		return request, err
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCutShort
	}
	c.abort(err)
	return nil, err
}

func (c *call) abort(err error) { _ = c.inbox.WriteStatus(status.Convert(err)) }

func (c *call) readMessage() (etcdwire.Message, error) {
	if err := c.inbox.ReadMessageHeader(c.prefix[:]); err != nil {
		return nil, err
	}
	declared := int64(binary.BigEndian.Uint32(c.prefix[1:]))
	switch {
	case c.prefix[0] != 0:
		return nil, errCompressed
	case declared > int64(c.server.config.MaxRequestSize):
		return nil, c.server.refuseSize(declared)
	}
	size := int(declared)
	if err := c.admitRequest(size); err != nil {
		return nil, err
	}
	if budget := c.server.config.Memory; budget != nil && size > 0 {
		defer budget.Watch(size, func() { c.abort(errTooSlow) }).End()
	}
	pieces, err := c.inbox.Read(size)
	if err != nil {
		c.server.config.Memory.Return(requestCopies * size)
		if errors.Is(err, io.EOF) {
			return nil, errCutShort
		}
		return nil, err
	}
	defer pieces.Free()
	return pieces.Materialize(), nil
}

func (s *Server) refuseSize(bytes int64) error {
	const reason = "manx: the request has %d bytes, and --max-frame-size allows %d"
	return s.refuse(tooBig, status.Errorf(codes.ResourceExhausted, reason, bytes, s.config.MaxRequestSize))
}

// release gives a request's room back.
func (c *call) release(request etcdwire.Message) {
	c.server.config.Memory.Return(requestCopies * len(request))
}

// send returns once gRPC has queued the reply, which stays counted until it is written.
func (c *call) send(reply etcdwire.Message) error {
	if c.server.config.Memory == nil || mem.IsBelowBufferPoolingThreshold(cap(reply)) {
		return c.client.SendMsg(&reply)
	}
	return c.client.SendMsg(c.conn.unsent.hold(reply))
}

// relay is send for a member's stream. While the client does not read, the member fills that stream's window.
func (c *call) relay(reply etcdwire.Message) error {
	if budget := c.server.config.Memory; budget != nil {
		budget.Force(memberWindow)
		defer budget.Return(memberWindow)
		defer budget.Watch(memberWindow+len(reply), c.conn.unsent.evict).End()
	}
	return c.send(reply)
}
