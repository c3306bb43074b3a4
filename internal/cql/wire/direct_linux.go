package wire

import (
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// direct makes one kind of system call on a socket, for one caller at a time.
//
// The calls cannot block, so the scheduler is not told of them. Telling it wakes its monitor thread,
// which on a quiet sidecar costs more than all the work of a request.
type direct struct {
	conn    net.Conn
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // made once, since a closure for each call would allocate
	data    []byte
	moved   int
	errno   syscall.Errno
	// streak counts the calls since the socket was last found empty.
	streak int
}

func newDirect(conn net.Conn, call, flags uintptr, waits bool) *direct {
	d := &direct{conn: conn}
	if sc, ok := conn.(syscall.Conn); ok {
		d.raw, _ = sc.SyscallConn()
	}
	d.attempt = func(fd uintptr) bool {
		n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(d.data))), uintptr(len(d.data)), flags, 0, 0)
		d.moved = max(int(n), 0)
		d.errno = errno
		if errno == syscall.EAGAIN {
			d.streak = 0
		}
		return !waits || errno != syscall.EAGAIN
	}
	return d
}

func newDirectReader(conn net.Conn) *direct { return newDirect(conn, unix.SYS_RECVFROM, 0, true) }

func newDirectWriter(conn net.Conn) *direct {
	return newDirect(conn, unix.SYS_SENDTO, unix.MSG_NOSIGNAL, false)
}

// read waits for input, like a connection's own Read.
func (d *direct) read(p []byte) (int, error) {
	// A reader that never waits must wake the monitor after all, or nothing would make it share its core.
	d.streak++
	if d.raw == nil || len(p) == 0 || d.streak%8 == 0 {
		return d.conn.Read(p)
	}
	d.data = p
	err := d.raw.Read(d.attempt)
	d.data = nil
	switch {
	case err != nil:
		return 0, err
	case d.errno != 0:
		return 0, d.errno
	case d.moved == 0:
		return 0, io.EOF
	default:
		return d.moved, nil
	}
}

// write returns how many bytes the kernel took without waiting. An error counts as none, and the
// blocking write meets it again.
func (d *direct) write(p []byte) int {
	if d.raw == nil {
		return 0
	}
	d.data = p
	d.moved = 0
	_ = d.raw.Write(d.attempt)
	d.data = nil
	return d.moved
}
