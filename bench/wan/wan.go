// Package wan makes loopback connections behave like links between regions.
package wan

import (
	"bytes"
	_ "embed"
	"io"
	"net"
	"sync"
	"time"

	"github.com/manx-proxy/manx/internal/plan/survey"
	"github.com/manx-proxy/manx/placement"
)

// aws holds mean ping times between AWS regions, measured by Vitor Enes in June 2020
// (github.com/vitorenesduarte/fantoch, latency_aws/2020_06_05). Its licence is beside it.
//
//go:embed aws.csv
var aws []byte

// AWS returns the round trips between 19 AWS regions.
func AWS() (placement.Matrix, error) {
	trips, err := survey.ParseMatrix("aws.csv", aws)
	if err != nil {
		return nil, err
	}
	return trips.Matrix, nil
}

// Join carries bytes between two connections, each way after half the round trip, until either
// ends. While isCut says so, what is sent is lost and the link breaks. It closes both.
func Join(a, b net.Conn, roundTrip time.Duration, isCut func() bool) {
	var ways sync.WaitGroup
	ways.Go(func() { carry(a, b, roundTrip/2, isCut) })
	ways.Go(func() { carry(b, a, roundTrip/2, isCut) })
	ways.Wait()
}

// Replay returns a connection that first gives again the bytes that were read from conn to see who is calling.
func Replay(conn net.Conn, read []byte) net.Conn {
	return replay{Conn: conn, input: io.MultiReader(bytes.NewReader(read), conn)}
}

type replay struct {
	net.Conn
	input io.Reader
}

func (r replay) Read(p []byte) (int, error) { return r.input.Read(p) }

// packet is the bytes of one read, and when they reach the other end.
type packet struct {
	data []byte
	due  time.Time
}

// receive queues what a connection sends, until it ends.
func receive(from net.Conn, delay time.Duration, packets chan<- packet) {
	defer close(packets)
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		packets <- packet{data: bytes.Clone(buf[:n]), due: time.Now().Add(delay)}
	}
}

func carry(from, to net.Conn, delay time.Duration, isCut func() bool) {
	packets := make(chan packet, 1024)
	go receive(from, delay, packets)
	for p := range packets {
		time.Sleep(time.Until(p.due))
		if isCut() {
			break
		}
		if _, err := to.Write(p.data); err != nil {
			break
		}
	}
	_ = from.Close()
	_ = to.Close()
	for range packets {
		continue // so that the reader can end
	}
}
