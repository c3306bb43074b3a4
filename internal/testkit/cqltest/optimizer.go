package cqltest

import (
	"context"
	"log/slog"
	"net"
	"testing"

	"github.com/manx-proxy/manx/internal/sidecar"
	"github.com/manx-proxy/manx/internal/sidecar/config"
)

// StartOptimizer runs an optimizer on a free port until the test ends, and returns its URL.
func StartOptimizer(tb testing.TB, flags ...string) string {
	tb.Helper()
	var commandLine struct{ config.Optimizer }
	if err := config.ParseFlags(&commandLine, append(flags, "--optimizer-bind=127.0.0.1:0")); err != nil {
		tb.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	started := make(chan net.Addr, 1)
	stopped := make(chan struct{})
	var err error
	go func() {
		log := slog.New(slog.DiscardHandler)
		err = sidecar.RunOptimizer(ctx, &commandLine.Optimizer, log, func(a net.Addr) { started <- a })
		close(stopped)
	}()
	tb.Cleanup(func() {
		stop()
		<-stopped
	})
	select {
	case address := <-started:
		return "http://" + address.String()
	case <-stopped:
		tb.Fatal(err)
		return ""
	}
}
