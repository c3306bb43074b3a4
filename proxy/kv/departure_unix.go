//go:build unix

package kv

import (
	"errors"
	"net"
	"syscall"
)

// hasLeft reports whether a client has closed its connection. It takes nothing from the socket, so a pipelined
// request stays where it is, and it does not block, as no socket of Go's does.
func hasLeft(conn net.Conn) (isClosed bool) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) {
		var next [1]byte
		n, _, err := syscall.Recvfrom(int(fd), next[:], syscall.MSG_PEEK)
		isAtEnd := err == nil && n == 0
		isClosed = isAtEnd || errors.Is(err, syscall.ECONNRESET)
	})
	return isClosed
}
