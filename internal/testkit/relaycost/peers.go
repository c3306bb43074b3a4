//go:build linux

package relaycost

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

const (
	// relayVariable holds the relay's address, and makes a test binary play the peers.
	relayVariable = "RELAYCOST_RELAY"
	// pace makes 500 requests a second, so the relay is idle before each.
	pace = 2 * time.Millisecond
	// patience bounds each wait for the other process.
	patience = 30 * time.Second
)

// Main is the TestMain of a package that calls [Compare]. In the second process it plays the peers.
func Main(m *testing.M) {
	relay := os.Getenv(relayVariable)
	if relay == "" {
		os.Exit(m.Run())
	}
	if err := playPeers(relay); err != nil {
		fmt.Fprintln(os.Stderr, "the relay's peers:", err)
		os.Exit(1)
	}
}

// peerProcess is the second process, as the relay sees it.
type peerProcess struct {
	client, server net.Conn
	// orders takes a number of requests on a line. Once all are answered, reports gives that number back.
	orders  io.Writer
	reports io.Reader
}

// startPeers runs the test binary again, and waits for its client and its server to connect.
func startPeers(b *testing.B) *peerProcess {
	check := func(err error) {
		if err != nil {
			b.Helper()
			b.Fatal(err)
		}
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(err)
	defer listener.Close()
	check(listener.SetDeadline(time.Now().Add(patience)))

	binary, err := os.Executable()
	check(err)
	command := exec.CommandContext(b.Context(), binary)
	command.Env = append(os.Environ(), relayVariable+"="+listener.Addr().String())
	command.Stderr = os.Stderr
	p := &peerProcess{}
	p.orders, err = command.StdinPipe()
	check(err)
	p.reports, err = command.StdoutPipe()
	check(err)
	check(command.Start())
	b.Cleanup(func() { _ = command.Wait() }) // the end of the context has killed it

	p.client, err = listener.Accept()
	check(err)
	p.server, err = listener.Accept()
	check(err)
	return p
}

// exchange has the client send requests, and waits until each has been echoed.
func (p *peerProcess) exchange(b *testing.B, requests int) {
	if _, err := fmt.Fprintln(p.orders, requests); err != nil {
		b.Fatal(err)
	}
	var answered int
	if _, err := fmt.Fscanln(p.reports, &answered); err != nil {
		b.Fatalf("the peers ended before %d requests were answered: %v", requests, err)
	}
}

// playPeers connects a client and an echo server to the relay, and follows orders until its input ends.
func playPeers(relay string) error {
	address, err := net.ResolveTCPAddr("tcp", relay)
	if err != nil {
		return err
	}
	client, err := net.DialTCP("tcp", nil, address)
	if err != nil {
		return err
	}
	server, err := net.DialTCP("tcp", nil, address)
	if err != nil {
		return err
	}
	go func() { _, _ = io.Copy(server, server) }() // if the echo fails, so does the client
	for {
		var requests int
		_, err := fmt.Scanln(&requests)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := sendPaced(client, requests); err != nil {
			return err
		}
		fmt.Println(requests)
	}
}

// sendPaced sends one request at each tick, and checks its echo.
func sendPaced(client net.Conn, requests int) error {
	request := frame.Query(frame.V4, "SELECT value FROM bench.rows WHERE key = 'a key of a usual length'")
	echo := make([]byte, len(request))
	ticker := time.NewTicker(pace)
	defer ticker.Stop()
	for range requests {
		<-ticker.C
		if err := client.SetDeadline(time.Now().Add(patience)); err != nil {
			return err
		}
		if _, err := client.Write(request); err != nil {
			return err
		}
		if _, err := io.ReadFull(client, echo); err != nil {
			return err
		}
		if !bytes.Equal(echo, request) {
			return fmt.Errorf("%q came back as %q", request, echo)
		}
	}
	return nil
}
