package selector_test

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/manx-proxy/manx/selector"
)

// Each request takes three calls: Best, Sent and Done. The selector tries every replica, and then
// favours the one that answers soonest.
func Example() {
	s := selector.New(selector.C3, rand.New(rand.NewPCG(1, 2)))
	replicas := []*selector.Replica{{}, {}, {}}
	responses := []time.Duration{40 * time.Millisecond, time.Millisecond, 25 * time.Millisecond}

	var now time.Duration // a real client would use time.Since(start)
	reads := make([]int, len(replicas))
	for range 100 {
		i := s.Best(replicas, selector.WeakRead, now)
		s.Sent(replicas[i], selector.WeakRead, now)
		now += responses[i]
		sample := selector.Sample{Class: selector.WeakRead, Outcome: selector.Served, Response: responses[i]}
		s.Done(replicas[i], sample, now)
		reads[i]++
	}
	fmt.Println("reads by replica:", reads)
	// Output: reads by replica: [1 98 1]
}
