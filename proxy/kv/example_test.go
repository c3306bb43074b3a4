package kv_test

import (
	"fmt"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/keyvalue"
	"github.com/manx-proxy/manx/proxy/kv"
)

// greetings is a read-only store with a greeting under every key.
type greetings struct{}

func (greetings) Do(request keyvalue.Request) (keyvalue.Response, error) {
	if request.Verb != keyvalue.Get {
		return keyvalue.Response{}, keyvalue.ErrForbidden
	}
	return keyvalue.Response{Value: fmt.Appendf(nil, "hello, %s", request.Key), Version: 7}, nil
}

// This example puts a store of its own behind the front. A program would pass the handler to a fasthttp server.
func Example() {
	handler := kv.Handler(greetings{}, keyvalue.Strong)

	var first fasthttp.RequestCtx
	first.Request.SetRequestURI("/v1/kv/ada")
	handler(&first)
	tag := first.Response.Header.Peek("ETag")
	fmt.Printf("%d %s %s\n", first.Response.StatusCode(), tag, first.Response.Body())

	var again fasthttp.RequestCtx
	again.Request.SetRequestURI("/v1/kv/ada")
	again.Request.Header.SetBytesV("If-None-Match", tag)
	handler(&again)
	fmt.Println(again.Response.StatusCode())
	// Output:
	// 200 "7" hello, ada
	// 304
}
