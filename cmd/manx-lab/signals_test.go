package main

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"testing"
)

func TestABrokenPipeDoesNotStopARun(t *testing.T) {
	ctx, stop := untilStopped()
	defer stop()
	delivered := make(chan os.Signal, 1)
	signal.Notify(delivered, syscall.SIGPIPE, syscall.SIGTERM)
	defer signal.Stop(delivered)
	for _, s := range []syscall.Signal{syscall.SIGPIPE, syscall.SIGTERM} {
		if err := syscall.Kill(os.Getpid(), s); err != nil {
			t.Fatal(err)
		}
		<-delivered
	}
	<-ctx.Done()
	if cause := context.Cause(ctx); !strings.Contains(cause.Error(), syscall.SIGTERM.String()) {
		t.Errorf("the run was stopped by: %v", cause)
	}
}
