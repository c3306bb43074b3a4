package harness

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/valyala/fasthttp"
)

// httpClient is a client of a key-value front.
type httpClient struct {
	fasthttp.Client
	url, token string
}

func newHTTPClient(url, token string) *httpClient {
	c := &httpClient{url: strings.TrimSuffix(url, "/") + "/v1/kv/", token: token}
	c.MaxConnsPerHost = 2000
	c.MaxConnWaitTimeout = time.Minute
	c.MaxIdemponentCallAttempts = 1
	return c
}

func (c *httpClient) close() { c.CloseIdleConnections() }

func (c *httpClient) get(_ context.Context, key string, l level) ([]byte, error) {
	return c.do(fasthttp.MethodGet, key+"?consistency="+l.http, nil)
}

func (c *httpClient) put(_ context.Context, key string, value []byte, _ level) error {
	_, err := c.do(fasthttp.MethodPut, key, value)
	return err
}

func (c *httpClient) do(method, path string, body []byte) ([]byte, error) {
	request := fasthttp.AcquireRequest()
	response := fasthttp.AcquireResponse()
	defer fasthttp.ReleaseRequest(request)
	defer fasthttp.ReleaseResponse(response)
	request.Header.SetMethod(method)
	request.SetRequestURI(c.url + path)
	request.SetBodyRaw(body)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	if err := c.DoTimeout(request, response, 15*time.Second); err != nil {
		return nil, err
	}
	if status := response.StatusCode(); status >= fasthttp.StatusMultipleChoices {
		return nil, fmt.Errorf("status %d: %.200q", status, response.Body())
	}
	return slices.Clone(response.Body()), nil
}
