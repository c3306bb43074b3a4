// Package admin serves the admin port. It is read-only, and never shows keys or values.
package admin

import (
	"log/slog"
	"net"
	"time"

	"github.com/valyala/fasthttp"
)

// Serve answers on the listener until stop is called. The function ready returns why requests
// cannot be served, or nil.
func Serve(listener net.Listener, ready func() error, log *slog.Logger) (stop func()) {
	server := &fasthttp.Server{
		Handler:               func(ctx *fasthttp.RequestCtx) { handle(ctx, ready) },
		NoDefaultServerHeader: true,
		ReadTimeout:           10 * time.Second,
		WriteTimeout:          10 * time.Second,
		MaxRequestBodySize:    4 << 10,
		Logger:                slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := server.Serve(listener); err != nil {
			log.Error("the admin port has stopped", "cause", err)
		}
	}()
	return func() {
		_ = listener.Close()
		<-stopped
	}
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
