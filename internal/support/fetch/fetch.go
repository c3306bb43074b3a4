// Package fetch reads HTTP responses. It links no server, so that a backend can use it.
package fetch

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
)

// Body returns up to limit bytes of a 200 response. It follows no redirect, so a token goes
// only where it was meant to.
func Body(transport *http.Transport, request *http.Request, limit int64) ([]byte, error) {
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, limit))
	if err == nil && response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("status %d: %.400s", response.StatusCode, bytes.TrimSpace(body))
	}
	return body, err
}
