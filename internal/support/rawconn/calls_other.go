//go:build !linux

package rawconn

import "net"

// direct has no way to write without waiting here.
type direct struct{ conn net.Conn }

func newDirectReader(conn net.Conn) *direct { return &direct{conn} }
func newDirectWriter(conn net.Conn) *direct { return &direct{conn} }

func (d *direct) read(p []byte) (int, error) { return d.conn.Read(p) }
func (*direct) write([]byte) int             { return 0 }
