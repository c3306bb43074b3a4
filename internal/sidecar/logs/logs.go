// Package logs makes the process's logger, and keeps a repeated fault from flooding it.
package logs

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"
)

// Each warning or error is logged so many times in a window. The next one after that says how many were left out.
const (
	allowed = 5
	window  = time.Minute
	// maxMessages bounds what is remembered, since a message may quote its cause.
	maxMessages = 256
)

// New returns a logger that writes text or JSON.
func New(w io.Writer, asJSON, verbose bool) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.LevelInfo}
	if verbose {
		options.Level = slog.LevelDebug
	}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	if asJSON {
		handler = slog.NewJSONHandler(w, options)
	}
	return slog.New(sparing{handler, &repeats{byMessage: map[string]repeat{}}})
}

type sparing struct {
	slog.Handler
	*repeats
}

func (s sparing) WithAttrs(attrs []slog.Attr) slog.Handler {
	return sparing{s.Handler.WithAttrs(attrs), s.repeats}
}

func (s sparing) WithGroup(name string) slog.Handler {
	return sparing{s.Handler.WithGroup(name), s.repeats}
}

func (s sparing) Handle(ctx context.Context, r slog.Record) error {
	if r.Level >= slog.LevelWarn {
		switch leftOut, isDue := s.note(r.Message, r.Time); {
		case !isDue:
			return nil
		case leftOut > 0:
			r.AddAttrs(slog.Int("repeats_left_out", leftOut))
		}
	}
	return s.Handler.Handle(ctx, r)
}

type repeats struct {
	mu        sync.Mutex
	byMessage map[string]repeat
}

type repeat struct {
	since time.Time
	count int
}

func (r *repeats) note(message string, now time.Time) (leftOut int, isDue bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	seen, isKnown := r.byMessage[message]
	if !isKnown && len(r.byMessage) >= maxMessages {
		clear(r.byMessage)
	}
	if now.Sub(seen.since) > window {
		leftOut = max(0, seen.count-allowed)
		seen = repeat{since: now}
	}
	seen.count++
	r.byMessage[message] = seen
	return leftOut, seen.count <= allowed
}
