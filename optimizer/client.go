package optimizer

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"go.uber.org/atomic"

	"github.com/manx-proxy/manx/internal/support/fetch"
	"github.com/manx-proxy/manx/internal/support/pause"
	"github.com/manx-proxy/manx/internal/support/secrets"
	"github.com/manx-proxy/manx/optimizer/api"
	"github.com/manx-proxy/manx/quorum"
)

const (
	syncPath = "/v1/sync"
	// firstInterval holds until the optimizer has told its own.
	firstInterval = time.Second
	// adviceLifetime is for how many intervals advice is followed without being renewed.
	adviceLifetime = 5
)

// Client is a sidecar's link to the optimizer.
type Client struct {
	URL      string
	Token    secrets.Source[string]
	Location string
	Backends []api.Backend
	// Table is set if its quorums are adaptive.
	Table *quorum.Table
	Log   *slog.Logger

	state atomic.Pointer[SyncState]
}

// SyncState is how a client gets on.
type SyncState struct {
	Syncs, Failures uint64
	// SyncedAt is zero before the first success.
	SyncedAt time.Time
	// Err is why the last sync failed, if it did.
	Err error
	// Advice is what is being followed, by database.
	Advice map[string]api.Advice
}

// State may be called at any time.
func (c *Client) State() SyncState { return *cmp.Or(c.state.Load(), &SyncState{}) }

// Run reports and fetches advice each interval until the context ends. No request ever waits for it.
func (c *Client) Run(ctx context.Context) {
	transport := &http.Transport{}
	defer transport.CloseIdleConnections()
	for interval, s := firstInterval, (SyncState{}); ctx.Err() == nil; {
		began := time.Now()
		got, err := c.sync(ctx, transport, min(max(interval, time.Second), 5*time.Second))
		if err != nil && s.Err == nil && ctx.Err() == nil {
			c.Log.Warn("cannot sync with the optimizer, so its advice will expire; check --optimizer and its token", "cause", err)
		}
		s.Err = err
		if err == nil {
			interval = min(max(time.Duration(got.IntervalMs)*time.Millisecond, 10*time.Millisecond), time.Hour)
			s.Syncs = s.Syncs + 1
			s.SyncedAt = time.Now()
		} else {
			s.Failures++
		}
		if err == nil || time.Since(s.SyncedAt) > adviceLifetime*interval {
			s.Advice = got.Advice
			for _, backend := range c.Backends {
				backend.Follow(got.Advice)
			}
			if c.Table != nil {
				c.Table.Follow(got.Quorums)
			}
		}
		c.state.Store(new(s))
		pause.Until(ctx, began.Add(interval))
	}
}

func (c *Client) sync(parent context.Context, transport *http.Transport, timeout time.Duration) (answer, error) {
	ctx, cancel := context.WithTimeout(parent, timeout)
	defer cancel()
	r := report{Location: c.Location}
	for _, backend := range c.Backends {
		r.Databases = append(r.Databases, backend.Report(ctx)...)
	}
	if c.Table != nil {
		r.Quorums = c.Table.Report()
	}
	// Measuring may have used up the time, and what was measured is still worth sending.
	ctx, cancel = context.WithTimeout(parent, timeout)
	defer cancel()
	var got answer
	if err := call(ctx, transport, c.URL, syncPath, c.Token(), r, &got, maxReportBytes); err != nil {
		return answer{}, err
	}
	return got, nil
}

// call posts in as JSON, or with nil just gets, and reads up to limit bytes of JSON into out.
func call(ctx context.Context, transport *http.Transport, url, path, token string, in, out any, limit int64) (err error) {
	method := http.MethodGet
	body := []byte(nil)
	if in != nil {
		method = http.MethodPost
		body, err = json.Marshal(in)
		if err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(url, "/")+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	body, err = fetch.Body(transport, request, limit)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, out)
}
