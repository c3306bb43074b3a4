package logs

import (
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestRepeatedFaultIsCountedAndNotLogged(t *testing.T) {
	var out strings.Builder
	log := New(&out, true, false)
	for range 1000 {
		log.With("client", 1).Warn("again")
	}
	log.Error("another")
	if err := log.Handler().Handle(t.Context(), slog.NewRecord(time.Now().Add(2*window), slog.LevelWarn, "again", 0)); err != nil {
		t.Fatal(err)
	}
	if got := out.String(); strings.Count(got, "\n") != allowed+2 || !strings.HasSuffix(got, `"msg":"again","repeats_left_out":995}`+"\n") {
		t.Errorf("got:\n%s", got)
	}
}
