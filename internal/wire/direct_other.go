//go:build !unix

package wire

import "net"

// directWriter has no way to write without waiting here, so everything goes through the backlog.
type directWriter struct{}

func newDirectWriter(net.Conn) *directWriter { return nil }

func (*directWriter) write([]byte) int { return 0 }
