package cqltest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// HTTPConn speaks HTTP by hand, so that a test chooses what is sent, and when the response is read.
type HTTPConn struct {
	*net.TCPConn
	tb     testing.TB
	reader *bufio.Reader
}

// DialHTTP opens a connection that lasts until the test ends.
func DialHTTP(tb testing.TB, address string) *HTTPConn {
	tb.Helper()
	conn, err := new(net.Dialer).DialContext(tb.Context(), "tcp", address)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(Patience))
	return &HTTPConn{TCPConn: conn.(*net.TCPConn), tb: tb, reader: bufio.NewReader(conn)}
}

// Head returns a request up to its body. The line is a method and a path.
func Head(line string, headers ...string) string {
	lines := append([]string{line + " HTTP/1.1", "Host: localhost"}, headers...)
	return strings.Join(lines, "\r\n") + "\r\n\r\n"
}

// Sized returns a request whose body has a Content-Length.
func Sized(line, body string, headers ...string) string {
	return Head(line, append(headers, fmt.Sprint("Content-Length: ", len(body)))...) + body
}

// Chunked returns a request whose body, which must not be empty, is one chunk.
func Chunked(line, body string, headers ...string) string {
	head := Head(line, append(headers, "Transfer-Encoding: chunked")...)
	return fmt.Sprintf("%s%x\r\n%s\r\n0\r\n\r\n", head, len(body), body)
}

// Send writes all of a text. A reset fails the test.
func (c *HTTPConn) Send(text string) *HTTPConn {
	c.tb.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		c.tb.Errorf("cannot send %.60q: %v", text, err)
	}
	return c
}

// Receive returns the next response, after any 100 Continue.
func (c *HTTPConn) Receive() *fasthttp.Response {
	c.tb.Helper()
	response := new(fasthttp.Response)
	if err := response.Read(c.reader); err != nil {
		c.tb.Errorf("no response: %v", err)
		response.SetStatusCode(-1)
	}
	return response
}

// Want is Receive for a response that must have the status.
func (c *HTTPConn) Want(status int) *fasthttp.Response {
	c.tb.Helper()
	response := c.Receive()
	if response.StatusCode() != status {
		c.tb.Errorf("got %d %.200s, want %d", response.StatusCode(), response.Body(), status)
	}
	return response
}
