package etcd

import (
	"context"
	"errors"
	"io"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	backend "github.com/manx-proxy/manx/backends/etcd"
)

const (
	// maxReadTries is how often a streamed read is started before its client is told that it failed.
	maxReadTries = 3
	// maxRenewals is how many renewals of one stream may be under way.
	maxRenewals = 64
)

// errStopping is what a member that stops says, so clients go on elsewhere.
var errStopping = rpctypes.ErrGRPCStopped

// untilStop makes the call end when the server begins to stop. It returns a function for the call's end,
// which gives the error that the client should see.
func (c *call) untilStop() (end func(error) error) {
	ctx, cancel := context.WithCancel(c.ctx)
	c.ctx = ctx
	stopWatching := context.AfterFunc(c.server.stopping, cancel)
	c.server.streams.Inc()
	return func(err error) error {
		c.server.streams.Dec()
		defer cancel()
		if !stopWatching() {
			return errStopping
		}
		return err
	}
}

// watch relays a call that has no end of its own. If its member fails, the call ends with Unavailable.
// The client then resumes from the last revision that it has seen, which only it knows.
func (c *call) watch() error {
	end := c.untilStop()
	return end(c.pinned())
}

// pinned relays a call to one member, in both directions.
func (c *call) pinned() error {
	if !c.server.streamShare.take(streamRoom) {
		return c.server.refuse(noMemory, errShed)
	}
	defer c.server.streamShare.giveBack(streamRoom)
	member, err := c.server.config.Cluster.Open(c.ctx, c.Call)
	if err != nil {
		return err
	}
	defer member.Close()
	go c.relayRequests(member)
	_, err = c.relayReplies(member)
	return err
}

// relayRequests ends with the call at the latest. If it cannot read a request, that ends the call.
func (c *call) relayRequests(member *backend.Stream) {
	for {
		request, err := c.receive()
		if errors.Is(err, io.EOF) {
			member.CloseSend()
		}
		if err != nil {
			return
		}
		err = member.Send(request)
		c.release(request)
		if err != nil {
			return
		}
	}
}

// relayReplies reports whether the client has had any.
func (c *call) relayReplies(member *backend.Stream) (hasReplied bool, _ error) {
	for ; ; hasReplied = true {
		reply, err := member.Receive()
		if errors.Is(err, io.EOF) {
			return hasReplied, nil
		}
		if err == nil {
			err = c.relay(reply)
		}
		if err != nil {
			return hasReplied, err
		}
	}
}

// streamedRead starts again on another member, as long as the client has had nothing.
func (c *call) streamedRead() error {
	request, err := c.receiveOnly()
	if err != nil {
		return err
	}
	defer c.release(request)
	for tries := 1; ; tries++ {
		member, err := c.server.config.Cluster.Open(c.ctx, c.Call)
		if err != nil {
			return err
		}
		_ = member.Send(request) // if that fails, the replies tell why
		member.CloseSend()
		hasReplied, err := c.relayReplies(member)
		member.Close()
		if hasReplied || status.Code(err) != codes.Unavailable || tries == maxReadTries {
			return err
		}
	}
}

// renewal is the outcome of one request of a keep-alive stream.
type renewal struct {
	reply []byte
	err   error
}

// keepAlive makes a call of its own of each renewal. Those are hedged and follow the leader as reads do,
// so a lease outlives a frozen member, and its client's stream never notices. The replies keep their order.
func (c *call) keepAlive() error {
	if !c.server.streamShare.take(streamRoom) {
		return c.server.refuse(noMemory, errShed)
	}
	defer c.server.streamShare.giveBack(streamRoom)
	end := c.untilStop()
	renewals := make(chan chan renewal, maxRenewals)
	go c.startRenewals(renewals)
	for {
		select {
		case <-c.ctx.Done():
			return end(c.ctx.Err())
		case next, isOpen := <-renewals:
			if !isOpen {
				return end(nil)
			}
			outcome := <-next
			if outcome.err == nil {
				outcome.err = c.send(outcome.reply)
			}
			if outcome.err != nil {
				return end(outcome.err)
			}
		}
	}
}

func (c *call) startRenewals(renewals chan<- chan renewal) {
	defer close(renewals)
	for {
		request, err := c.receive()
		if err != nil {
			return
		}
		outcome := make(chan renewal, 1)
		select {
		case renewals <- outcome:
		case <-c.ctx.Done():
			c.release(request)
			return
		}
		go func() {
			reply, err := c.server.config.Cluster.Forward(c.ctx, c.Call, request)
			c.release(request)
			outcome <- renewal{reply: reply, err: err}
		}()
	}
}
