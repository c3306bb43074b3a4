package kv_test

import (
	"strings"
	"testing"

	"github.com/manx-proxy/manx/internal/testkit/cqltest"
	"github.com/manx-proxy/manx/keyvalue"
)

func TestConditionsOnVersion17(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		line, headers string
		want          int
	}{
		{put, `Content-Range: bytes 0-0/9`, 400},
		{put, `If-Match: "17"`, 204},
		{put, `If-Match: 17`, 204},
		{put, `If-Match: ""17""`, 204},
		{put, `If-Match: "3", "17"`, 204},
		{put, `If-Match: ,"other",, W/"3" , "17",`, 204},
		{put, `If-Match: "3"|If-Match: "17"`, 204},
		{put, `If-Match: "3", "4"`, 412},
		{put, `If-Match: W/"17"`, 412},
		{put, `If-Match: "3,17,4"`, 412},
		{put, `If-Match: "0"`, 412},
		{put, `If-Match: "-1"`, 412},
		{put, `If-Match: ""`, 412},
		{put, `If-Match:`, 400},
		{put, `If-Match: ,`, 400},
		{put, `If-Match:|If-Match:`, 400},
		{put, `If-Match: "3" "17"`, 400},
		{put, `If-Match: *, "17"`, 400},
		{put, `If-None-Match:`, 400},
		{put, `If-None-Match: "3"`, 400},
		{put, `If-None-Match: *`, 412},
		{put, `If-None-Match: *|If-Match: "17"`, 400},
		{"DELETE /v1/kv/k", `If-Match: "3", "17"`, 204},
		{get, `If-None-Match: "17"`, 304},
		{get, `If-None-Match: *`, 304},
		{get, `If-None-Match: "3"|If-None-Match: "4", W/"17"`, 304},
		{"HEAD /v1/kv/k", `If-None-Match: "17"`, 304},
		{get, `If-None-Match: "3"`, 200},
		{get, `If-None-Match: malformed`, 200},
		{get, `If-None-Match:`, 200},
		{get, `If-Match: "3", "17"`, 200},
		{get, `If-Match: "3", "4"|If-None-Match: "17"`, 412},
	} {
		t.Run(c.line[:3]+" "+c.headers, func(t *testing.T) {
			store := &register{version: 17, value: []byte("old")}
			request := cqltest.Sized(c.line, "new", strings.Split(c.headers, "|")...)
			response := serve(t, store, 0).send(request).Want(c.want)
			if wasWritten := store.current() != 17; wasWritten != (c.want == 204) {
				t.Errorf("the key is at version %d", store.current())
			}
			if c.want == 304 && string(response.Header.Peek("ETag")) != `"17"` {
				t.Errorf("got %s", response)
			}
		})
	}
}

func TestConditionsOnAnAbsentKey(t *testing.T) {
	p := serve(t, &register{}, 0)
	p.send(cqltest.Sized(put, "v", `If-Match: "1", "2"`)).Want(412)
	p.send(cqltest.Head(get, `If-None-Match: *`)).Want(404)
}

func TestListIsCheckedAgainWhenAnotherWriteComesBetween(t *testing.T) {
	for list, want := range map[string]int{`"17", "18"`: 204, `"16", "17"`: 412} {
		store := &register{version: 17}
		store.before = func(r keyvalue.Request) {
			if r.Verb == keyvalue.Get && r.Consistency != keyvalue.Strong {
				t.Errorf("the version was read at the level %s", r.Consistency)
			}
			if r.Verb == keyvalue.Put && r.Require == 17 {
				_, _ = store.Do(keyvalue.Request{Verb: keyvalue.Put})
			}
		}
		serve(t, store, 0).send(cqltest.Sized(put, "v", "If-Match: "+list)).Want(want)
	}
}
