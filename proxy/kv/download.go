package kv

import (
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/memory"
)

// download is the value in a response, which stays charged until the server has written it.
type download struct {
	budget   *memory.Budget
	size     int
	transfer *memory.Transfer
}

// downloadKey is where a request keeps its download. The server closes what it finds there
// after the response, also one that it could not write.
type downloadKey struct{}

func (f *front) sendValue(ctx *fasthttp.RequestCtx, value []byte) {
	// A value is the user's, and must never be run as a page.
	ctx.SetContentType("application/octet-stream")
	ctx.Response.Header.Set(fasthttp.HeaderXContentTypeOptions, "nosniff")
	ctx.Response.SetBodyRaw(value)
	if f.Memory == nil {
		return
	}
	f.Memory.Force(len(value)) // the store has had room for it until now
	conn := ctx.Conn()
	transfer := f.Memory.Watch(len(value), func() { _ = conn.SetWriteDeadline(time.Now()) })
	ctx.SetUserValue(downloadKey{}, &download{budget: f.Memory, size: len(value), transfer: transfer})
}

func (d *download) Close() error {
	d.transfer.End()
	d.budget.Return(d.size)
	return nil
}
