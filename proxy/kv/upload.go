package kv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/internal/support/httpapi"
	"github.com/manx-proxy/manx/keyvalue"
)

const (
	// valueCopies is how often a written value is held: as it was read, and in the store's message.
	valueCopies = 2
	// shortBody is how much of a chunked body is read without asking. The server reads as much of any other.
	shortBody = 8 << 10
)

var (
	errBodyTooLarge = errors.New("the body is too large")
	errBodyBroken   = errors.New("the body is cut short, or its chunks are malformed")
	errBodyLate     = errors.New("the body arrived too slowly")
	errNoMemory     = fmt.Errorf("%w: the memory budget had no room for the value; "+
		"send less at once, or raise --memory-budget", keyvalue.ErrBusy)
	errClientLeft = fmt.Errorf("%w: the client closed its connection while the request waited", keyvalue.ErrBusy)
)

// upload is the value of a PUT, and its room in the budget.
type upload struct {
	*front
	ctx       *fasthttp.RequestCtx
	held      int
	hasWaited bool
}

// read returns the value, which is never nil: an empty value is a value.
func (u *upload) read() ([]byte, error) {
	value, err := u.readBody()
	switch {
	case err != nil:
		u.ctx.SetConnectionClose() // so that the server does not wait for the rest of the body
		return nil, err
	case u.hasWaited && hasLeft(u.ctx.Conn()):
		return nil, errClientLeft
	default:
		return value, nil
	}
}

func (u *upload) readBody() ([]byte, error) {
	body := u.ctx.RequestBodyStream()
	size := u.ctx.Request.Header.ContentLength()
	switch {
	case body == nil || u.MaxValueSize == 0:
		whole := u.ctx.PostBody()
		return u.readSized(bytes.NewReader(whole), len(whole))
	case size >= 0:
		return u.readSized(body, size)
	default:
		return u.readChunked(body)
	}
}

func (u *upload) readSized(body io.Reader, size int) ([]byte, error) {
	if err := u.reserve(size); err != nil {
		return nil, err
	}
	defer u.Memory.Watch(size, u.interrupt).End()
	value := make([]byte, size)
	_, err := io.ReadFull(body, value)
	return value, explainUnread(err)
}

// readChunked takes room for the largest value unless the body is short. If it took room bit by bit,
// several bodies could fill the budget and wait for each other.
func (u *upload) readChunked(body io.Reader) ([]byte, error) {
	head, err := io.ReadAll(io.LimitReader(body, shortBody))
	if err != nil {
		return nil, explainUnread(err)
	}
	if len(head) < shortBody {
		return head, u.reserve(len(head))
	}
	if err := u.reserve(u.MaxValueSize); err != nil {
		return nil, err
	}
	defer u.Memory.Watch(u.MaxValueSize, u.interrupt).End()
	whole := io.MultiReader(bytes.NewReader(head), body)
	value, err := io.ReadAll(io.LimitReader(whole, int64(u.MaxValueSize)+1))
	if err != nil {
		return nil, explainUnread(err)
	}
	u.shrinkTo(valueCopies * len(value))
	return value, u.checkSize(len(value))
}

func (u *upload) checkSize(size int) error {
	if u.MaxValueSize > 0 && size > u.MaxValueSize {
		return fmt.Errorf("%w: it has more than %d bytes", errBodyTooLarge, u.MaxValueSize)
	}
	return nil
}

// reserve waits for room for a value of the given size.
func (u *upload) reserve(size int) error {
	if err := u.checkSize(size); err != nil {
		return err
	}
	room := valueCopies * size
	if !u.Memory.TryAdmit(room) && !u.await(room) {
		return errNoMemory
	}
	u.held = room
	return nil
}

func (u *upload) await(room int) bool {
	u.hasWaited = true
	ctx, cancel := context.WithTimeout(context.Background(), u.MemoryWait)
	defer cancel()
	isAdmitted := u.Memory.Admit(ctx, room)
	_ = u.ctx.SetReadDeadline(time.Now().Add(httpapi.TransferTime)) // the wait was not the client's fault
	return isAdmitted
}

func (u *upload) interrupt() { _ = u.ctx.Conn().SetReadDeadline(time.Now()) }

func (u *upload) shrinkTo(room int) {
	if room < u.held {
		u.Memory.Return(u.held - room)
		u.held = room
	}
}

func (u *upload) release() { u.shrinkTo(0) }

// explainUnread returns the client's error for one from reading its body, or nil for nil.
func explainUnread(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errBodyLate
	default:
		return errBodyBroken
	}
}
