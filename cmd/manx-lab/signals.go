package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// untilStopped turns every way to be told to stop into a cancellation, so that the deferred calls
// end the child processes and delete their data.
func untilStopped() (context.Context, context.CancelFunc) {
	// A closed stdout must not skip those calls. SIGPIPE cannot cancel either, since a write to a
	// killed node's socket raises it too; and children would inherit signal.Ignore.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
}
