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
	status, body, err := Response(transport, request, limit)
	if err == nil && status != http.StatusOK {
		return nil, fmt.Errorf("status %d: %.400s", status, bytes.TrimSpace(body))
	}
	return body, err
}

// Response is Body for a response with any status.
func Response(transport *http.Transport, request *http.Request, limit int64) (status int, body []byte, _ error) {
	response, err := transport.RoundTrip(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, limit))
	return response.StatusCode, body, err
}
