package pipe

import (
	"net"
	"testing"

	"golang.org/x/net/nettest"
)

func TestPipeIsAConnection(t *testing.T) {
	nettest.TestConn(t, func() (a, b net.Conn, stop func(), err error) {
		a, b = New(&net.TCPAddr{Port: 1}, &net.TCPAddr{Port: 2})
		return a, b, func() {
			_ = a.Close()
			_ = b.Close()
		}, nil
	})
}

func TestTryWriteTakesWhatFits(t *testing.T) {
	a, b := New(nil, nil)
	if taken := a.TryWrite(make([]byte, capacity+5)); taken != capacity {
		t.Fatalf("it took %d bytes", taken)
	}
	read, _ := b.Read(make([]byte, 3))
	if taken := a.TryWrite(make([]byte, 5)); taken != read {
		t.Errorf("it took %d bytes after %d were read", taken, read)
	}
}
