package proxy_test

import (
	"fmt"
	"time"

	"github.com/manx-proxy/manx/proxy"
	"github.com/manx-proxy/manx/selector"
)

// greeting is a request to a store whose replica "a" is still starting.
type greeting struct {
	proxy.Call
}

func (*greeting) Reach(*proxy.Replica) proxy.Reach { return proxy.Ready }
func (*greeting) Abandoned() bool                  { return false }
func (*greeting) Release()                         {}

func (*greeting) Send(a proxy.Attempt, b *proxy.Batch) {
	fmt.Println("asking", a.Replica().Address())
	if a.Replica().Address() == "a" {
		a.End(proxy.Result{Outcome: proxy.Declined, Reply: []byte("still starting")}, b)
	} else {
		a.End(proxy.Result{Outcome: proxy.Served, Reply: []byte("hello")}, b)
	}
}

func (*greeting) Reply(reply []byte, from *proxy.Replica, _ *proxy.Batch) {
	fmt.Printf("%s says %s\n", from.Address(), reply)
}

func (*greeting) Fail(failure proxy.Failure, _ *proxy.Batch) { fmt.Println("failure", failure) }

// A replica that declines a request has not applied it, so the dispatcher tries the next.
func Example() {
	replicas := []*proxy.Replica{proxy.NewReplica("a"), proxy.NewReplica("b")}
	request := &greeting{proxy.Call{
		Group:   proxy.NewGroup(replicas, nil),
		Class:   selector.Write,
		Pinned:  true, // in the group's order, and not by score
		Timeout: time.Second,
	}}
	proxy.NewDispatcher(proxy.Config{}).Submit(&request.Call, request, nil)
	// Output:
	// asking a
	// asking b
	// b says hello
}

// length is a request whose reply is a number.
type length struct {
	proxy.Call
	text string
}

func (*length) Reach(*proxy.Replica) proxy.Reach { return proxy.Ready }
func (*length) Abandoned() bool                  { return false }
func (*length) Release()                         {}

func (l *length) Send(a proxy.TypedAttempt[int], b *proxy.Batch) {
	a.End(proxy.TypedResult[int]{Outcome: proxy.Served, Reply: new(len(l.text))}, b)
}

func (*length) Reply(reply *int, _ *proxy.Replica, _ *proxy.Batch) { fmt.Println(*reply) }
func (*length) Fail(failure proxy.Failure, _ *proxy.Batch)         { fmt.Println("failure", failure) }

func ExampleSubmitTyped() {
	request := &length{text: "manx"}
	request.Group = proxy.NewGroup([]*proxy.Replica{proxy.NewReplica("a")}, nil)
	request.Timeout = time.Second
	proxy.SubmitTyped(proxy.NewDispatcher(proxy.Config{}), &request.Call, request, nil)
	// Output: 4
}
