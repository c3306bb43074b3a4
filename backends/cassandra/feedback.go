package cassandra

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/manx-proxy/manx/internal/frame"
	"github.com/manx-proxy/manx/selector"
)

// The plugin's wire format, which docs/plugin.md describes.
const (
	feedbackKey     = "manx"
	feedbackVersion = 1
	reportSize      = 13

	// AskSize is the most that asking for feedback adds to a request.
	AskSize = 2 + 2 + len(feedbackKey) + 4 + 9
)

// newAsk returns the value that asks for feedback. Its random id lets a node count the sidecars.
func newAsk() []byte { return binary.BigEndian.AppendUint64([]byte{feedbackVersion}, rand.Uint64()) }

// AskForFeedback copies a request into buf, and reports whether the copy asks for feedback.
// A node without the plugin ignores the question.
func (c *Cluster) AskForFeedback(buf []byte, request frame.Frame) (frame.Frame, bool) {
	return request.WithPayload(buf, feedbackKey, c.ask)
}

// TakeFeedback returns the reply without the node's feedback, and the feedback if there was any.
func TakeFeedback(reply frame.Frame) (frame.Frame, selector.Feedback) {
	var buf [reportSize]byte
	reply, report := reply.TakePayload(feedbackKey, buf[:])
	if len(report) < reportSize || report[0] != feedbackVersion {
		return reply, selector.Feedback{}
	}
	field := func(i int) int { return max(0, int(int32(binary.BigEndian.Uint32(report[1+4*i:])))) }
	return reply, selector.Feedback{Queue: field(0), Service: time.Duration(max(field(1), 1)) * time.Microsecond, Clients: field(2)}
}
