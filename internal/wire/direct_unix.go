//go:build unix

package wire

import (
	"net"
	"syscall"
)

// directWriter hands the kernel what it takes without waiting. It serves one caller at a time.
type directWriter struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // made once, since a closure for each write would allocate
	data    []byte
	written int
}

func newDirectWriter(conn net.Conn) *directWriter {
	w := &directWriter{}
	if sc, ok := conn.(syscall.Conn); ok {
		w.raw, _ = sc.SyscallConn()
	}
	w.attempt = func(fd uintptr) bool {
		w.written, _ = syscall.Write(int(fd), w.data)
		return true
	}
	return w
}

// write returns how many bytes left. An error counts as none, and the blocking write meets it again.
func (w *directWriter) write(p []byte) int {
	if w.raw == nil {
		return 0
	}
	w.data, w.written = p, 0
	_ = w.raw.Write(w.attempt)
	w.data = nil
	return max(w.written, 0)
}
