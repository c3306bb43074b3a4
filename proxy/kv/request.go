package kv

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/keyvalue"
)

const (
	maxKey       = 4 << 10
	defaultStale = time.Second
)

var levels = []keyvalue.Consistency{keyvalue.Weak, keyvalue.Bounded, keyvalue.Strong}

// request is a store's request, and the conditions that no store can check.
type request struct {
	keyvalue.Request
	// oneOf is an If-Match that is neither * nor one version, or nil.
	oneOf *tags
	// cached is the If-None-Match of a read.
	cached tags
}

// parse reads all but the body.
func (r *request) parse(ctx *fasthttp.RequestCtx, escapedKey string) error {
	header := &ctx.Request.Header
	key, err := url.PathUnescape(escapedKey)
	switch {
	case err != nil:
		return errors.New("the key has a % that is not followed by two hex digits; write a % itself as %25")
	case key == "" || len(key) > maxKey:
		return fmt.Errorf("a key has from 1 to %d bytes", maxKey)
	case r.Verb == keyvalue.Put && len(header.PeekAll(fasthttp.HeaderContentRange)) > 0:
		return errors.New("a PUT replaces the whole value, so it cannot have a Content-Range")
	}
	r.Key = []byte(key)
	if err := r.parseParameters(ctx.QueryArgs()); err != nil {
		return err
	}
	return r.parseConditions(header)
}

func (r *request) parseParameters(args *fasthttp.Args) error {
	r.MaxStale = defaultStale
	for name, value := range args.All() {
		if err := r.parseParameter(string(name), string(value)); err != nil {
			return err
		}
	}
	if args.Has("max_stale") && r.Consistency != keyvalue.Bounded {
		return errors.New("max_stale needs consistency=bounded")
	}
	return nil
}

func (r *request) parseParameter(name, value string) (err error) {
	switch name {
	case "consistency":
		r.Consistency = keyvalue.Consistency(value)
		if !slices.Contains(levels, r.Consistency) {
			return fmt.Errorf("consistency is %q; choose weak, bounded or strong", value)
		}
	case "max_stale":
		r.MaxStale, err = time.ParseDuration(value)
		if err != nil || r.MaxStale < 0 {
			return fmt.Errorf("max_stale is %q; write a time such as 1s or 250ms", value)
		}
	default:
		const known = "there are consistency and max_stale, and a ? in a key is written %3F"
		return fmt.Errorf("the parameter %q is unknown; %s", name, known)
	}
	return nil
}
