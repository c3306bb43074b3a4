package standin_test

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/manx-proxy/manx/bench/standin"
	"github.com/manx-proxy/manx/internal/cql/frame"
	"github.com/manx-proxy/manx/internal/testkit/cqltest"
)

func TestNodeServesNoFasterThanItsCapacityAndReportsItsQueue(t *testing.T) {
	const (
		requests = 20
		slots    = 2
		service  = 20 * time.Millisecond
	)
	cluster, err := standin.Start(standin.Options{Nodes: 1, Factor: 1, ServiceTime: service, Slots: slots})
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	c := cqltest.Connect(t, cluster.Nodes()[0].Address())
	read, _ := c.Query("SELECT v FROM standin.t").WithPayload(nil, "manx", nil)
	began := time.Now()
	longestQueue := uint32(0)
	for stream := range int16(requests) {
		c.Wire.Send(read, stream, c.Wire.Batch())
	}
	for range requests {
		reply := c.Receive()
		_, report := reply.TakePayload("manx", make([]byte, 13))
		if reply.Op() == frame.OpError || len(report) != 13 {
			t.Fatalf("got %q", reply)
		}
		longestQueue = max(longestQueue, binary.BigEndian.Uint32(report[1:]))
	}
	if took := time.Since(began); took < requests/slots*service || longestQueue == 0 {
		t.Errorf("it took %v, and the longest queue was %d", took, longestQueue)
	}
}
