package rawconn

import (
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ordinaryReadEvery is how often a reader that never finds its socket empty makes an ordinary read.
// That wakes the scheduler's monitor, without which nothing would make the reader share its core.
const ordinaryReadEvery = 8

// direct makes one kind of system call on a socket, for one caller at a time.
type direct struct {
	conn    net.Conn
	raw     syscall.RawConn                // nil if conn is no socket
	attempt func(fd uintptr) (isDone bool) // made once, since a closure for each call would allocate

	// data is the argument of an attempt, and moved and errno are its results.
	data  []byte
	moved int
	errno syscall.Errno
	// streak counts the calls since the socket was last found empty.
	streak int
}

// newDirect prepares a system call. If waits is set, an attempt that would block is repeated once the socket is ready.
func newDirect(conn net.Conn, call, flags uintptr, waits bool) *direct {
	d := &direct{conn: conn}
	if sc, ok := conn.(syscall.Conn); ok {
		d.raw, _ = sc.SyscallConn()
	}
	d.attempt = func(fd uintptr) bool {
		data := unsafe.Pointer(unsafe.SliceData(d.data))
		n, _, errno := syscall.RawSyscall6(call, fd, uintptr(data), uintptr(len(d.data)), flags, 0, 0)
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
	d.streak++
	if d.raw == nil || len(p) == 0 || d.streak%ordinaryReadEvery == 0 {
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
