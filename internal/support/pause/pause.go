// Package pause waits in a way that a context can cut short.
package pause

import (
	"context"
	"time"
)

// For waits for the duration. It reports false if the context ends first.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Until is [For] with a time to wake at.
func Until(ctx context.Context, t time.Time) bool { return For(ctx, time.Until(t)) }
