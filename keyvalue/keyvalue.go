// Package keyvalue defines the requests, responses and errors of a key-value [Store].
//
// manx's HTTP front turns each call into a [Request], and the stores on etcd and on Cassandra serve it.
// Implement Store to put another database behind that front, or wrap one to add to what it does.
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
	// Get returns the value of a key, or [ErrNotFound].
	Get Verb = iota
	// Put creates a key or replaces its value.
	Put
	// Delete removes a key.
	Delete
)

// Consistency is how fresh a read must be. A store may serve a read at a stronger level.
type Consistency string

// The levels.
const (
	// Weak may miss any number of recent writes.
	Weak Consistency = "weak"
	// Bounded sees every write that was acknowledged the request's MaxStale or more before the read began.
	Bounded Consistency = "bounded"
	// Strong sees every write that was acknowledged before the read began.
	Strong Consistency = "strong"
)

// Version numbers the states of a key. The version of a stored value is positive,
// or zero in a store that keeps no versions.
type Version int64

// What a write can require in place of one version.
const (
	// Unconditional lets the write go ahead whatever the state of the key.
	Unconditional Version = 0
	// MustExist requires that the key has a value, of any version.
	MustExist Version = -1
	// MustBeAbsent requires that the key has no value.
	MustBeAbsent Version = -2
)

// Request is one operation on one key. A store may keep its slices, so the caller must not change them afterwards.
type Request struct {
	Verb Verb
	// Value is for Put only.
	Key, Value []byte
	// Consistency is for Get only.
	Consistency Consistency
	// MaxStale is how far a Bounded read may lag.
	MaxStale time.Duration
	// Require is the version that the key must have for a Put or Delete to be applied, or else one of
	// Unconditional, MustExist and MustBeAbsent. A store that keeps no versions refuses a condition.
	Require Version
	// IsAbandoned, if set, reports whether nobody waits for the answer any more. A store asks it before it sends
	// a request that has had to wait. It must not block.
	IsAbandoned func() bool
}

// Response is a store's answer.
type Response struct {
	// Value is what a Get found.
	Value []byte
	// Version is that of the value that was read or written.
	Version Version
	// Replica names the replica that answered, if the store knows it. It is also set with a replica's error.
	Replica string
}

// Store serves requests. It must be safe for concurrent use.
type Store interface {
	// Do runs a request and waits for its outcome. An error wraps one of this package's: test it with [errors.Is].
	Do(Request) (Response, error)
}

// The kinds of failure.
var (
	// ErrNotFound means that the key has no value.
	ErrNotFound = errors.New("the key does not exist")
	// ErrMismatch means that the key did not meet the request's Require, and was left as it is.
	ErrMismatch = errors.New("the key is not in the required state")
	// ErrInvalid means that the request is malformed or not supported, so trying again will not help.
	ErrInvalid = errors.New("the store cannot take this request")
	// ErrTooLarge means that the value is over the store's size limit.
	ErrTooLarge = errors.New("the value is too large for the store")
	// ErrForbidden means that the store's login lacks a permission.
	ErrForbidden = errors.New("the store does not permit this")
	// ErrUnavailable means that nothing was applied, and that trying again may help.
	ErrUnavailable = errors.New("the request was not carried out")
	// ErrBusy wraps ErrUnavailable. It means overload, and says nothing about the health of any replica.
	ErrBusy = fmt.Errorf("%w for lack of capacity", ErrUnavailable)
	// ErrUnknown means that a write may or may not have been applied.
	ErrUnknown = errors.New("the write may or may not have been applied")
)
