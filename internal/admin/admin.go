// Package admin serves the admin port. It is read-only, and never shows keys or values.
package admin

import (
	"log/slog"
	"net"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/internal/httpapi"
)

// Serve answers on the listener until stop is called. The function ready returns why requests
// cannot be served, or nil.
func Serve(listener net.Listener, ready func() error, log *slog.Logger) (stop func()) {
	return httpapi.Serve(listener, 4<<10, log, func(ctx *fasthttp.RequestCtx) { handle(ctx, ready) })
}

func handle(ctx *fasthttp.RequestCtx, ready func() error) {
	if !ctx.IsGet() && !ctx.IsHead() {
		ctx.Error("the admin port is read-only\n", fasthttp.StatusMethodNotAllowed)
		ctx.Response.Header.Set("Allow", "GET, HEAD")
		return
	}
	switch string(ctx.Path()) {
	case "/liveness":
		ctx.SetBodyString("ok\n")
	case "/readiness":
		if err := ready(); err != nil {
			ctx.Error(err.Error()+"\n", fasthttp.StatusServiceUnavailable)
		} else {
			ctx.SetBodyString("ok\n")
		}
	default:
		ctx.Error("no such page; try /liveness or /readiness\n", fasthttp.StatusNotFound)
	}
}
