package inprocess

import (
	"context"
	"net"
	"net/netip"
	"sync"

	"github.com/manx-proxy/manx/internal/support/pipe"
)

var defaultAddress = netip.MustParseAddrPort("127.0.0.1:9042")

// listener hands the CQL front one end of a pipe for each dial. No socket is behind its addresses.
type listener struct {
	dialled chan net.Conn
	closed  chan struct{}
	closing sync.Once
}

func newListener() *listener {
	return &listener{dialled: make(chan net.Conn), closed: make(chan struct{})}
}

// dial gives the proxy the address that was dialled, so that the driver is told of the node that it expects.
func (l *listener) dial(ctx context.Context, address string) (net.Conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	node, err := netip.ParseAddrPort(address)
	if err != nil {
		node = defaultAddress
	}
	driver, front := pipe.New(&net.TCPAddr{IP: defaultAddress.Addr().AsSlice()}, net.TCPAddrFromAddrPort(node))
	select {
	case l.dialled <- front:
		return driver, nil
	case <-l.closed:
		return nil, ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.dialled:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(defaultAddress) }
