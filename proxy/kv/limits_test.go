package kv_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
	"github.com/manx-proxy/manx/keyvalue"
)

var largest = strings.Repeat("x", maxValue)

func announce(size int) string { return cqltest.Head(put, fmt.Sprint("Content-Length: ", size)) }

func TestBodyArrivesWholeOrNotAtAll(t *testing.T) {
	store := &register{}
	p := serve(t, store, 0)
	for _, size := range []int{1, 8 << 10, 8<<10 + 1, maxValue} {
		value := largest[:size]
		for _, request := range []string{cqltest.Sized(put, value), cqltest.Chunked(put, value)} {
			conn := p.send(request + cqltest.Head(get))
			conn.Want(204)
			if got := conn.Want(200).Body(); string(got) != value {
				t.Errorf("a value of %d bytes came back with %d", size, len(got))
			}
			p.await(0, 0)
		}
	}
	before := store.current()
	for _, request := range []string{cqltest.Sized(put, largest), cqltest.Chunked(put, largest)} {
		conn := p.send(request[:maxValue/2])
		_ = conn.CloseWrite()
		conn.Want(400)
	}
	p.send(cqltest.Chunked(put, largest+"x")).Want(413)
	p.send(announce(maxValue + 1)).Want(413)
	p.await(0, 0)
	if store.current() != before {
		t.Error("a part of a body was written")
	}
}

func TestPutsWaitForMemoryAndAreAllServed(t *testing.T) {
	thawed := make(chan struct{})
	store := &register{before: func(r keyvalue.Request) {
		if len(r.Value) == maxValue {
			<-thawed
		}
	}}
	p := serve(t, store, cqltest.Patience)
	var clients sync.WaitGroup
	for range 10 {
		clients.Go(func() { p.send(cqltest.Sized(put, largest)).Want(204) })
	}
	p.await(3*2*maxValue, 7)
	p.send(cqltest.Sized(put, "a small one goes past them")).Want(204)
	close(thawed)
	clients.Wait()
	p.await(0, 0)
}

func TestPutThatFindsNoMemoryIsToldWhy(t *testing.T) {
	p := serve(t, &register{}, 0)
	p.budget.Force(p.budget.Limit())
	response := p.send(cqltest.Sized(put, largest)).Want(503)
	hasCause := strings.Contains(string(response.Body()), "--memory-budget")
	if !hasCause || len(response.Header.Peek("Retry-After")) == 0 || p.budget.Stats().Refusals != 1 {
		t.Errorf("got %s with %+v", response, p.budget.Stats())
	}
}

func TestClientsThatStopSendingGiveWay(t *testing.T) {
	t.Parallel()
	p := serve(t, &register{}, cqltest.Patience)
	for range 3 {
		p.send(announce(maxValue) + largest[:16<<10])
	}
	p.await(3*2*maxValue, 0)
	p.send(cqltest.Sized(put, largest)).Want(204)
	if p.budget.Stats().Evictions == 0 {
		t.Error("it was served only once the others had timed out")
	}
}

func TestReplyIsChargedUntilItIsWritten(t *testing.T) {
	t.Parallel()
	huge := make([]byte, 16<<20) // more than the kernel takes
	p := serve(t, &register{version: 1, value: huge}, cqltest.Patience)
	for _, end := range []func(*cqltest.HTTPConn){
		func(c *cqltest.HTTPConn) { c.Want(200) },
		func(c *cqltest.HTTPConn) { _ = c.Close() },
	} {
		reader := p.send(cqltest.Head(get))
		p.await(len(huge), 0)
		end(reader)
		p.await(0, 0)
	}
	p.send(cqltest.Head(get))
	p.await(len(huge), 0)
	p.send(cqltest.Sized(put, "v")).Want(204)
	if p.budget.Stats().Evictions != 1 {
		t.Error("a client that does not read did not give way")
	}
}

func TestPutWhoseClientLeftWhileItWaitedIsNotSent(t *testing.T) {
	store := &register{}
	p := serve(t, store, cqltest.Patience)
	p.budget.Force(p.budget.Limit())
	leaver := p.send(cqltest.Sized(put, "v"))
	stayer := p.send(cqltest.Sized(put, "v"))
	p.await(p.budget.Limit(), 2)
	_ = leaver.CloseWrite()
	stayer.Send(cqltest.Head(get))
	p.budget.Return(p.budget.Limit())
	leaver.Want(503)
	stayer.Want(204)
	stayer.Want(200)
	if store.current() != 1 {
		t.Errorf("%d writes were applied", store.current())
	}
}
