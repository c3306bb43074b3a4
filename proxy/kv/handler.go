// Package kv is the key-value front: GET, PUT and DELETE on /v1/kv/{key}.
package kv

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/internal/support/httpapi"
	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/memory"
)

const (
	prefix        = "/v1/kv/"
	replicaHeader = "Manx-Replica"
)

var verbs = map[string]keyvalue.Verb{
	fasthttp.MethodGet:    keyvalue.Get,
	fasthttp.MethodHead:   keyvalue.Get,
	fasthttp.MethodPut:    keyvalue.Put,
	fasthttp.MethodDelete: keyvalue.Delete,
}

// Config sets up a handler.
type Config struct {
	Store keyvalue.Store
	// Consistency is that of requests which name none.
	Consistency keyvalue.Consistency
	// MaxValueSize is the largest value, in bytes. With zero, only the server limits it.
	MaxValueSize int
	// Memory, if set, is charged for values from before they are read until they are written.
	// That bounds them only with a MaxValueSize, on a server that has StreamRequestBody.
	Memory *memory.Budget
	// MemoryWait is how long a PUT waits for room in the budget.
	MemoryWait time.Duration
}

// Handler serves a store, with no limits of its own. The consistency is that of requests which name none.
func Handler(store keyvalue.Store, consistency keyvalue.Consistency) fasthttp.RequestHandler {
	return NewHandler(Config{Store: store, Consistency: consistency})
}

// NewHandler serves a store.
func NewHandler(config Config) fasthttp.RequestHandler { return (&front{config}).handle }

type front struct{ Config }

func (f *front) handle(ctx *fasthttp.RequestCtx) {
	// The path as it was sent: a key keeps its doubled slashes and its dots.
	escapedKey, isRoute := strings.CutPrefix(string(ctx.URI().PathOriginal()), prefix)
	if !isRoute {
		httpapi.Fail(ctx, fasthttp.StatusNotFound, "there is no such route; keys are under %s", prefix)
		return
	}
	verb, isAllowed := verbs[string(ctx.Method())]
	if !isAllowed {
		ctx.Response.Header.Set(fasthttp.HeaderAllow, "GET, HEAD, PUT, DELETE")
		httpapi.Fail(ctx, fasthttp.StatusMethodNotAllowed, "use GET, PUT or DELETE")
		return
	}
	r := request{Request: keyvalue.Request{Verb: verb, Consistency: f.Consistency}}
	if err := r.parse(ctx, escapedKey); err != nil {
		httpapi.Fail(ctx, fasthttp.StatusBadRequest, "%v", err)
		return
	}
	response, err := f.run(ctx, &r)
	describe(&ctx.Response.Header, response)
	switch {
	case err != nil:
		fail(ctx, err)
	case verb != keyvalue.Get:
		ctx.SetStatusCode(fasthttp.StatusNoContent)
	case r.cached.matchesWeakly(response.Version):
		ctx.SetStatusCode(fasthttp.StatusNotModified)
	default:
		f.sendValue(ctx, response.Value)
	}
}

// run reads a request's value, if it has one, and has the store carry it out.
func (f *front) run(ctx *fasthttp.RequestCtx, r *request) (keyvalue.Response, error) {
	conn := ctx.Conn()
	r.IsAbandoned = func() bool { return hasLeft(conn) }
	if r.Verb == keyvalue.Put {
		u := upload{front: f, ctx: ctx}
		defer u.release()
		value, err := u.read()
		if err != nil {
			return keyvalue.Response{}, err
		}
		r.Value = value
	}
	return r.doIn(f.Store)
}

func describe(header *fasthttp.ResponseHeader, response keyvalue.Response) {
	if response.Replica != "" {
		header.Set(replicaHeader, url.PathEscape(response.Replica))
	}
	if response.Version > 0 {
		header.Set(fasthttp.HeaderETag, fmt.Sprintf(`"%d"`, response.Version))
	}
}

var statuses = map[error]int{
	keyvalue.ErrNotFound:    fasthttp.StatusNotFound,
	keyvalue.ErrMismatch:    fasthttp.StatusPreconditionFailed,
	keyvalue.ErrInvalid:     fasthttp.StatusBadRequest,
	keyvalue.ErrTooLarge:    fasthttp.StatusRequestEntityTooLarge,
	keyvalue.ErrForbidden:   fasthttp.StatusForbidden,
	keyvalue.ErrUnavailable: fasthttp.StatusServiceUnavailable,
	errBodyTooLarge:         fasthttp.StatusRequestEntityTooLarge,
	errBodyBroken:           fasthttp.StatusBadRequest,
	errBodyLate:             fasthttp.StatusRequestTimeout,
}

func fail(ctx *fasthttp.RequestCtx, err error) {
	status := statusOf(err)
	if status == fasthttp.StatusServiceUnavailable {
		ctx.Response.Header.Set(fasthttp.HeaderRetryAfter, "1")
	}
	httpapi.Fail(ctx, status, "%v", err)
}

// statusOf takes an error of no known kind to leave the outcome open.
func statusOf(err error) int {
	for kind, status := range statuses {
		if errors.Is(err, kind) {
			return status
		}
	}
	return fasthttp.StatusGatewayTimeout
}
