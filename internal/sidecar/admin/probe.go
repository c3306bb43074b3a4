package admin

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/manx-proxy/manx/internal/support/fetch"
)

const (
	probeTimeout   = 3 * time.Second
	maxProbeAnswer = 4 << 10
)

// Probe runs a health check of the process that listens on an address, and returns why it fails.
func Probe(ctx context.Context, bind, check string) error {
	host, port, err := net.SplitHostPort(bind)
	if err != nil {
		return fmt.Errorf("--http-bind is %q; write HOST:PORT", bind)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	url := "http://" + net.JoinHostPort(host, port) + "/" + check
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err == nil {
		_, err = fetch.Body(&http.Transport{DisableKeepAlives: true}, request, maxProbeAnswer)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", check, err)
	}
	return nil
}
