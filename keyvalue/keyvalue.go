// Package keyvalue is the contract between the key-value front and its stores.
package keyvalue

import (
	"errors"
	"fmt"
	"time"
)

// Verb is what a request does.
type Verb uint8

// The verbs.
const (
	Get Verb = iota
	Put
	Delete
)

// Consistency is how fresh a read must be.
type Consistency string

// The levels.
const (
	Weak    Consistency = "weak"
	Bounded Consistency = "bounded"
	Strong  Consistency = "strong"
)

// Version numbers the states of a key. Those of a stored value are positive.
type Version int64

// What a write can require in place of one version.
const (
	Unconditional Version = 0
	MustExist     Version = -1
	MustBeAbsent  Version = -2
)

// Request is one operation. A store may keep its slices.
type Request struct {
	Verb        Verb
	Key, Value  []byte
	Consistency Consistency
	MaxStale    time.Duration
	Require     Version
}

// Response is a store's answer. The replica is also set with an error that a replica gave.
type Response struct {
	Value   []byte
	Version Version
	Replica string
}

// Store serves requests. It is safe for concurrent use, and its errors wrap those below.
type Store interface {
	Do(Request) (Response, error)
}

// The kinds of failure.
var (
	ErrNotFound  = errors.New("the key does not exist")
	ErrMismatch  = errors.New("the key is not in the required state")
	ErrInvalid   = errors.New("the store cannot take this request")
	ErrTooLarge  = errors.New("the value is too large for the store")
	ErrForbidden = errors.New("the store does not permit this")
	// ErrUnavailable means that nothing was applied, and that trying again may help.
	ErrUnavailable = errors.New("the request was not carried out")
	// ErrBusy is the ErrUnavailable that says nothing about the health of any replica.
	ErrBusy = fmt.Errorf("%w for lack of capacity", ErrUnavailable)
	// ErrUnknown means that a write may or may not have been applied.
	ErrUnknown = errors.New("the write may or may not have been applied")
)
