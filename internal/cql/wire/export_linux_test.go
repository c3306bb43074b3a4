package wire

// UseOrdinaryCalls makes c call its net.Conn's own Read and Write, in place. Such a Write can block.
func UseOrdinaryCalls(c *Conn) { c.stream = c.socket.Conn }
