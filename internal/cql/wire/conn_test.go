package wire

import (
	"bytes"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/proxy"
)

var roomy = Limits{Body: frame.MaxBody, Backlog: frame.MaxBody, Stall: time.Minute}

// pair connects a Conn with the given limits to a peer over loopback.
func pair(t *testing.T, limits Limits) (near, far *Conn) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	dialed, err := net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	if err != nil {
		t.Fatal(err)
	}
	accepted, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	near = NewConn(dialed, limits)
	far = NewConn(accepted, roomy)
	t.Cleanup(near.Close)
	t.Cleanup(far.Close)
	return near, far
}

func numbered(n, size int) frame.Frame {
	return frame.New(frame.V4, frame.OpQuery).Int(n).Raw(bytes.Repeat([]byte{byte(n)}, size)).Frame()
}

func TestSendersNeverWaitAndFramesStayWholeAndInOrder(t *testing.T) {
	near, far := pair(t, roomy)
	const senders, frames, size = 4, 1000, 10 << 10
	var sending sync.WaitGroup
	for sender := range int16(senders) {
		sending.Go(func() {
			var b proxy.Batch
			defer b.Flush()
			for n := range frames {
				near.Send(numbered(n, size), sender, &b)
				if n%7 == 0 {
					b.Flush()
				}
			}
		})
	}
	sending.Wait() // nothing has been read yet
	if near.Backlog() == 0 {
		t.Fatal("the kernel took everything, so the backlog is not tested")
	}
	var next [senders]int
	for range senders * frames {
		f, err := far.Next()
		if err != nil {
			t.Fatal(err)
		}
		if want := numbered(next[f.Stream()], size); !bytes.Equal(f[4:], want[4:]) {
			t.Fatalf("frame %d of sender %d differs", next[f.Stream()], f.Stream())
		}
		next[f.Stream()]++
	}
}

func TestPeerThatDoesNotReadIsDropped(t *testing.T) {
	for name, limits := range map[string]Limits{
		"for its backlog": {Backlog: 1 << 20, Stall: time.Hour},
		"for stalling":    {Backlog: frame.MaxBody, Stall: 10 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			near, _ := pair(t, limits)
			for n := range 40 {
				near.Send(numbered(n, 1<<20), 0, nil)
			}
			near.AwaitDrain()
			if near.Backlog() != 0 {
				t.Errorf("%d bytes are still held", near.Backlog())
			}
			if _, err := near.Next(); err == nil {
				t.Error("the connection is still open")
			}
		})
	}
}

func TestSlowReadersShareOneLimit(t *testing.T) {
	total := &Total{Limit: 3000, Spared: 500}
	var peers []net.Conn
	open := func() *socket {
		near, far := net.Pipe() // which takes nothing until it is read
		peers = append(peers, far)
		return newSocket(near, Limits{Backlog: 1 << 20, Stall: time.Hour, Total: total})
	}
	hog := open()
	other := open()
	modest := open()
	for i, step := range []struct {
		to        *socket
		size      int
		isDropped bool
	}{
		{to: hog, size: 2000},
		{to: other, size: 2000},
		{to: modest, size: 100},
		{to: modest, size: 100},
		{to: hog, size: 1, isDropped: true},
	} {
		if _, err := step.to.Write(make([]byte, step.size)); (err != nil) != step.isDropped {
			t.Errorf("step %d: got %v", i, err)
		}
	}
	for i, s := range []*socket{hog, other, modest} {
		peers[i].Close()
		s.awaitDrain()
	}
	if total.Bytes() != 0 {
		t.Errorf("%d bytes are still counted", total.Bytes())
	}
}
