//go:build !unix

package kv

import "net"

// hasLeft has no way to look at a socket without reading it here.
func hasLeft(net.Conn) bool { return false }
