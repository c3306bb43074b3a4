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

var peerMetric = regexp.MustCompile(
	`(?m)^etcd_network_peer_round_trip_time_seconds_(sum|count)\{To="([0-9a-f]+)"} (\S+)$`)

// peerRoundTrips returns a member's own measure of its round trips, in milliseconds by the name of
// the peer. That is the mean since its start, and empty if its metrics cannot be read.
func (c *Cluster) peerRoundTrips(m *member, v *view) map[string]float64 {
	l, _ := m.way()
	sums := map[string]float64{}
	counts := map[string]float64{}
	for _, match := range peerMetric.FindAllStringSubmatch(c.readPage(l, "/metrics"), -1) {
		series := sums
		if match[1] == "count" {
			series = counts
		}
		series[match[2]], _ = strconv.ParseFloat(match[3], 64)
	}
	trips := map[string]float64{}
	for _, peer := range v.members {
		id := strconv.FormatUint(peer.memberID, 16)
		if ms := sums[id] / counts[id] * 1e3; ms > 0 && ms < milliseconds(time.Minute) {
			trips[peer.name] = ms
		}
	}
	return trips
}

// readPage returns one of a member's HTTP pages, or nothing if it cannot be read.
func (c *Cluster) readPage(l *link, path string) string {
	status, page, err := c.requestPage(l, path)
	if err != nil || status != http.StatusOK {
		return ""
	}
	return string(page)
}

func (c *Cluster) requestPage(l *link, path string) (status int, page []byte, _ error) {
	ctx, cancel := context.WithTimeout(l.ctx, time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, l.url+path, nil)
	if err != nil {
		return 0, nil, err
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			return c.dialSocket(ctx, address)
		},
	}
	if request.URL.Scheme == "https" {
		transport.TLSClientConfig = c.tlsFor(request.URL.Hostname())
	}
	return fetch.Response(transport, request, 16<<20)
}
