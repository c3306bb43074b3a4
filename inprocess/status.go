package inprocess

import (
	"encoding/json"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/manx-proxy/manx/internal/sidecar/status"
	"github.com/manx-proxy/manx/internal/support/metrics"
)

// Collector returns the sidecar's metrics, for the application to register. To put several proxies
// into one registry, give each a label with [prometheus.WrapRegistererWith].
// After Close it gives nothing, so that another proxy can take its place.
func (p *Proxy) Collector() prometheus.Collector {
	return collector{Collector: p.monitor.Collect, closed: p.lifetime.Done()}
}

// collector falls silent by itself, since Prometheus cannot unregister one whose set of metrics changes.
type collector struct {
	metrics.Collector
	closed <-chan struct{}
}

func (c collector) Collect(samples chan<- prometheus.Metric) {
	select {
	case <-c.closed:
	default:
		c.Collector.Collect(samples)
	}
}

// Handler returns the status page, which may be served at any path. With the query "?json" it gives the same as JSON.
// It shows the nodes' addresses and the names of keyspaces and tables, but never a key, a value or a statement.
func (p *Proxy) Handler() http.Handler { return http.HandlerFunc(p.serveStatus) }

// serveStatus drops the errors of writing, which mean that the client has left.
func (p *Proxy) serveStatus(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("X-Content-Type-Options", "nosniff")
	query := r.URL.Query()
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the status page is read-only", http.StatusMethodNotAllowed)
	case query.Has("json"):
		header.Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(p.monitor.Status())
	default:
		header.Set("Content-Type", "text/html; charset=utf-8")
		header.Set("Content-Security-Policy", status.PagePolicy)
		_ = p.monitor.Status().WritePage(w, status.PageOptions{IsLive: !query.Has("paused"), IsEmbedded: true})
	}
}
