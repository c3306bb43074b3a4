package statement

import (
	"testing"

	"github.com/manx-proxy/manx/internal/cql/frame"
)

func TestContentionIsNoSignOfAMissingQuorum(t *testing.T) {
	const timedOut = "CAS operation timed out: received 1 of 2 required responses after %d contention retries"
	for err, want := range map[*frame.Error]bool{
		frame.Errorf(frame.WriteTimeout, timedOut, 0):    true,
		frame.Errorf(frame.WriteTimeout, timedOut, 10):   false,
		frame.Errorf(frame.CASWriteUnknown, "overtaken"): false,
		frame.NewUnavailable("cut off", frame.Serial):    true,
		frame.Errorf(frame.Invalid, "the client's own"):  false,
	} {
		if got := showsMissingQuorum(err); got != want {
			t.Errorf("%v: got %v", err, got)
		}
	}
}
