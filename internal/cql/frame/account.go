package frame

import (
	"errors"

	"github.com/manx-proxy/manx/memory"
)

// clientBuffer is the largest buffer that a client keeps between frames under a budget. Clients are many.
const clientBuffer = 16 << 10

var errNoRoom = errors.New("the memory budget has no room for the frame")

// Charging says how a reader's buffers count against a memory budget. The zero value counts nothing.
type Charging struct {
	Budget *memory.Budget
	// Evict is set for a client. Its frames are refused if they do not fit, and Evict is called if it leaves one
	// unfinished while memory is short. A node's frames are always read, since each answers a request.
	Evict func()
}

// account is what one buffer owes to the budget.
type account struct {
	Charging
	held int
}

func (a *account) isOfClient() bool { return a.Budget != nil && a.Evict != nil }

// kept returns the size of the largest buffer that outlives the frames it grew for. Only a larger one is charged.
func (a *account) kept() int {
	if a.isOfClient() {
		return clientBuffer
	}
	return keptBuffer
}

// tryResize is resize, but reports false if the buffer is a client's and does not fit.
func (a *account) tryResize(size int) bool {
	if a.isOfClient() && size > max(a.held, clientBuffer) {
		if !a.Budget.TryAdmit(size) { // all of it, since the old buffer is held until it has been copied
			return false
		}
		a.held += size
	}
	a.resize(size)
	return true
}

// resize charges for a buffer of the given size, in place of the last one.
func (a *account) resize(size int) {
	if size <= a.kept() {
		size = 0
	}
	if size > a.held {
		a.Budget.Force(size - a.held)
	} else if size < a.held {
		a.Budget.Return(a.held - size)
	}
	a.held = size
}

// scratch is space into which a frame or a segment is inflated.
type scratch struct {
	account
	bytes []byte
}

// trim lets go of space that has grown beyond what is kept.
func (s *scratch) trim() {
	if s.held > 0 || cap(s.bytes) > keptBuffer {
		s.bytes = nil
		s.resize(0)
	}
}
