package etcd

import (
	"context"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/manx-proxy/manx/internal/support/fetch"
)

var peerMetric = regexp.MustCompile(`(?m)^etcd_network_peer_round_trip_time_seconds_(sum|count)\{To="([0-9a-f]+)"} (\S+)$`)

// peerRoundTrips returns a member's own measure of its round trips, in milliseconds by the name of
// the peer. That is the mean since its start, and empty if its metrics cannot be read.
func (c *Cluster) peerRoundTrips(m *member, v *view) map[string]float64 {
	ctx, cancel := context.WithTimeout(m.ctx, time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, m.url+"/metrics", nil)
	if err != nil {
		return nil
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		TLSClientConfig:   c.config.TLS(request.URL.Hostname()),
		DialContext:       func(ctx context.Context, _, address string) (net.Conn, error) { return c.dialSocket(ctx, address) },
	}
	page, _ := fetch.Body(transport, request, 16<<20)

	values := map[[2]string]float64{}
	for _, match := range peerMetric.FindAllStringSubmatch(string(page), -1) {
		values[[2]string{match[1], match[2]}], _ = strconv.ParseFloat(match[3], 64)
	}
	trips := map[string]float64{}
	for id, peer := range v.members {
		hex := strconv.FormatUint(id, 16)
		if ms := values[[2]string{"sum", hex}] / values[[2]string{"count", hex}] * 1e3; ms > 0 && ms < 60_000 {
			trips[peer.name] = ms
		}
	}
	return trips
}
