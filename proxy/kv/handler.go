// Package kv is the key-value front: GET, PUT and DELETE on /v1/kv/{key}.
package kv

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/internal/support/httpapi"
	"github.com/manx-proxy/manx/keyvalue"
)

const (
	prefix        = "/v1/kv/"
	replicaHeader = "Manx-Replica"
	maxKey        = 4 << 10
	defaultStale  = time.Second
)

var verbs = map[string]keyvalue.Verb{"GET": keyvalue.Get, "HEAD": keyvalue.Get, "PUT": keyvalue.Put, "DELETE": keyvalue.Delete}

// Handler serves a store. The consistency is that of requests which name none.
func Handler(store keyvalue.Store, consistency keyvalue.Consistency) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		// The path as it was sent: a key keeps its doubled slashes and its dots.
		escapedKey, found := strings.CutPrefix(string(ctx.URI().PathOriginal()), prefix)
		verb, allowed := verbs[string(ctx.Method())]
		switch {
		case !found:
			httpapi.Fail(ctx, fasthttp.StatusNotFound, "there is no such route; keys are under %s", prefix)
		case !allowed:
			ctx.Response.Header.Set("Allow", "GET, HEAD, PUT, DELETE")
			httpapi.Fail(ctx, fasthttp.StatusMethodNotAllowed, "use GET, PUT or DELETE")
		default:
			request := keyvalue.Request{Verb: verb, Consistency: consistency}
			if err := parse(ctx, escapedKey, &request); err != nil {
				httpapi.Fail(ctx, fasthttp.StatusBadRequest, "%v", err)
				return
			}
			response, err := store.Do(request)
			respond(ctx, verb, response, err)
		}
	}
}

func parse(ctx *fasthttp.RequestCtx, escapedKey string, r *keyvalue.Request) error {
	key, err := url.PathUnescape(escapedKey)
	switch {
	case err != nil:
		return errors.New("the key has a % that is not followed by two hex digits; write a % itself as %25")
	case key == "" || len(key) > maxKey:
		return fmt.Errorf("a key has from 1 to %d bytes", maxKey)
	}
	r.Key = []byte(key)
	if r.Verb == keyvalue.Put {
		r.Value = append([]byte{}, ctx.PostBody()...) // an empty value is a value, and not null
	}
	if err := parseParameters(ctx.QueryArgs(), r); err != nil {
		return err
	}
	return parseCondition(&ctx.Request.Header, r)
}

func parseParameters(args *fasthttp.Args, r *keyvalue.Request) (err error) {
	r.MaxStale = defaultStale
	for name, value := range args.All() {
		switch string(name) {
		case "consistency":
			r.Consistency = keyvalue.Consistency(value)
			if !slices.Contains([]keyvalue.Consistency{keyvalue.Weak, keyvalue.Bounded, keyvalue.Strong}, r.Consistency) {
				return fmt.Errorf("consistency is %q; choose weak, bounded or strong", value)
			}
		case "max_stale":
			r.MaxStale, err = time.ParseDuration(string(value))
			if err != nil || r.MaxStale < 0 {
				return fmt.Errorf("max_stale is %q; write a time such as 1s or 250ms", value)
			}
		default:
			return fmt.Errorf("the parameter %q is unknown; there are consistency and max_stale, and a ? in a key is written %%3F", name)
		}
	}
	if args.Has("max_stale") && r.Consistency != keyvalue.Bounded {
		return errors.New("max_stale needs consistency=bounded")
	}
	return nil
}

// parseCondition treats a header that is there but empty as a fault: it must not turn a
// compare-and-set into a blind write.
func parseCondition(header *fasthttp.RequestHeader, r *keyvalue.Request) error {
	noneMatch := len(header.PeekAll("If-None-Match"))
	if r.Verb == keyvalue.Get {
		noneMatch = 0 // a cache's question, to which the whole value is a right answer
	}
	match := header.PeekAll("If-Match")
	switch {
	case len(match)+noneMatch == 0:
	case len(match)+noneMatch > 1:
		return errors.New("send one If-Match or If-None-Match")
	case noneMatch == 1 && string(header.Peek("If-None-Match")) != "*":
		return errors.New("If-None-Match takes only *")
	case noneMatch == 1:
		r.Require = keyvalue.MustBeAbsent
	case string(match[0]) == "*":
		r.Require = keyvalue.MustExist
	default:
		version, err := strconv.ParseInt(strings.Trim(string(match[0]), `"`), 10, 64)
		r.Require = keyvalue.Version(version)
		if err != nil || version <= 0 {
			return fmt.Errorf("If-Match is %q; send one ETag from an earlier response, or *", match[0])
		}
	}
	return nil
}

var statuses = map[error]int{
	keyvalue.ErrNotFound:    fasthttp.StatusNotFound,
	keyvalue.ErrMismatch:    fasthttp.StatusPreconditionFailed,
	keyvalue.ErrInvalid:     fasthttp.StatusBadRequest,
	keyvalue.ErrTooLarge:    fasthttp.StatusRequestEntityTooLarge,
	keyvalue.ErrForbidden:   fasthttp.StatusForbidden,
	keyvalue.ErrUnavailable: fasthttp.StatusServiceUnavailable,
}

func respond(ctx *fasthttp.RequestCtx, verb keyvalue.Verb, response keyvalue.Response, err error) {
	header := &ctx.Response.Header
	if response.Replica != "" {
		header.Set(replicaHeader, url.PathEscape(response.Replica))
	}
	if response.Version > 0 {
		header.Set("ETag", fmt.Sprintf(`"%d"`, response.Version))
	}
	switch {
	case err != nil:
		status := fasthttp.StatusGatewayTimeout
		for kind, own := range statuses {
			if errors.Is(err, kind) {
				status = own
			}
		}
		if status == fasthttp.StatusServiceUnavailable {
			header.Set("Retry-After", "1")
		}
		httpapi.Fail(ctx, status, "%v", err)
	case verb == keyvalue.Get:
		// A value is the user's, and must never be run as a page.
		header.SetContentType("application/octet-stream")
		header.Set("X-Content-Type-Options", "nosniff")
		ctx.Response.SetBodyRaw(response.Value)
	default:
		ctx.SetStatusCode(fasthttp.StatusNoContent)
	}
}
