package cql

import (
	"errors"
	"strings"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/proxy"
)

// judge says what a node's error means for the request, and what the client should see of it.
func (r *request) judge(err *frame.Error, reply frame.Frame) proxy.Result {
	result := proxy.Result{Reply: reply}
	switch err.Code {
	case frame.IsBootstrapping:
		result.Outcome = proxy.Declined
	case frame.Unavailable:
		// A batch can meet a dead partition after writing another, and Paxos after proposing.
		if result.Outcome = proxy.Failed; r.Repeatable || r.atomic {
			result.Outcome = proxy.Unavailable
		}
	case frame.Overloaded, frame.ServerError:
		if result.Outcome = proxy.Faulted; wasShed(err) {
			result.Outcome = proxy.Declined
		} else if !r.Repeatable {
			// Some drivers retry these codes blindly.
			message := "manx: the write may or may not have been applied; the node said: " + err.Message
			result.Reply = frame.NewWriteTimeout(message, r.consistency).Frame(reply.Version())
		}
	case frame.ReadTimeout, frame.WriteTimeout, frame.ReadFailure, frame.WriteFailure,
		frame.TruncateError, frame.CDCWriteFailure, frame.CASWriteUnknown:
		result.Outcome = proxy.Failed
	case frame.ProtocolError:
		// The node objects to one request, but drivers would give up the whole connection.
		result.Outcome = proxy.Rejected
		result.Reply = frame.Errorf(frame.Invalid, "%s", err.Message).Frame(reply.Version())
	default:
		result.Outcome = proxy.Rejected
	}
	return result
}

// wasShed recognises the Overloaded errors that Cassandra's transport gives before a request starts.
// Its other one, for too many hints, can come when some replicas already have the write.
func wasShed(err *frame.Error) bool {
	return err.Code == frame.Overloaded && (strings.HasPrefix(err.Message, "Request breached ") ||
		strings.HasPrefix(err.Message, "Request has spent over ") ||
		err.Message == "Query timed out before it could start" || err.Message == "Server is shutting down")
}

// asRefusal is the answer when a connection for a client's login or keyspace cannot be opened.
func asRefusal(err error, level frame.Consistency) *frame.Error {
	if own, ok := errors.AsType[*frame.Error](err); ok {
		return own
	}
	return frame.NewUnavailable("manx: no node can be reached: "+err.Error(), level)
}

// explain is the error for a request that no node answered.
func (r *request) explain(failure proxy.Failure) *frame.Error {
	switch {
	case failure == proxy.Unreachable:
		return frame.NewUnavailable("manx: no node can be reached", r.consistency)
	case failure == proxy.Overloaded:
		return frame.Errorf(frame.Overloaded, "manx: the replicas cannot keep up, or too many requests are in flight, so the request was not sent")
	case r.Repeatable:
		return frame.NewReadTimeout("manx: no node answered", r.consistency)
	default:
		return frame.NewWriteTimeout("manx: the node did not answer; the write may or may not have been applied", r.consistency)
	}
}
