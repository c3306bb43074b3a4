package ratelimit_test

import (
	"fmt"
	"time"

	"github.com/manx-proxy/manx/ratelimit"
)

// A client offers 1000 requests a second to a replica that can serve 500. The limit appears once the
// replica is seen to fall behind.
func Example() {
	const serviceTime = 2 * time.Millisecond
	var limit ratelimit.Cubic
	var queue []time.Duration // when each request at the replica was sent

	for now := time.Duration(0); now < time.Second; now += time.Millisecond {
		if limit.Allow(now) {
			queue = append(queue, now)
		}
		if now%serviceTime == 0 && len(queue) > 0 {
			limit.Replied(queue[0], 0, now)
			queue = queue[1:]
		}
		if perSecond, isLimited := limit.Limit(now); isLimited {
			fmt.Printf("limited to %.0f requests a second\n", perSecond)
			break
		}
	}
	// Output: limited to 400 requests a second
}

// Requests that no limit allows wait in a backlog, where a busy group does not hold up another.
func ExampleBacklog() {
	backlog := ratelimit.NewBacklog[string, string](1<<20, time.Second)
	backlog.Push("busy", "first read", 100, 0)
	backlog.Push("busy", "second read", 100, 0)
	backlog.Push("quiet", "third read", 100, 0)

	send := func(request string) bool {
		fmt.Println("sent:", request)
		return true // or false, if the limits still allow nothing
	}
	expire := func(request string) { fmt.Println("waited too long:", request) }
	backlog.Serve(10*time.Millisecond, send, expire)
	// Output:
	// sent: first read
	// sent: third read
	// sent: second read
}
