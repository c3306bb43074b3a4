package kv

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/valyala/fasthttp"

	"github.com/manx-proxy/manx/keyvalue"
)

// parseConditions treats a header that is there but empty as a fault: it must not turn a
// compare-and-set into a blind write.
func (r *request) parseConditions(header *fasthttp.RequestHeader) error {
	match, hasMatch := field(header, fasthttp.HeaderIfMatch)
	noneMatch, hasNoneMatch := field(header, fasthttp.HeaderIfNoneMatch)
	switch {
	case !hasNoneMatch:
	case r.Verb == keyvalue.Get:
		r.cached, _ = parseTags(noneMatch) // if it is malformed, the whole value is still a right answer
	case hasMatch:
		return errors.New("a write takes If-Match or If-None-Match, not both")
	case noneMatch != "*":
		return errors.New("on a write, If-None-Match takes only *")
	default:
		r.Require = keyvalue.MustBeAbsent
	}
	if !hasMatch {
		return nil
	}
	return r.parseMatch(match)
}

// field returns a header's value, with its lines joined into one list.
func field(header *fasthttp.RequestHeader, name string) (value string, isPresent bool) {
	lines := header.PeekAll(name)
	return string(bytes.Join(lines, []byte(","))), len(lines) > 0
}

func (r *request) parseMatch(value string) error {
	listed, ok := parseTags(value)
	switch {
	case !ok:
		return fmt.Errorf("If-Match is %q; send ETags from earlier responses, or *", value)
	case listed.isAny:
		r.Require = keyvalue.MustExist
	case len(listed.strong) == 1:
		r.Require = listed.strong[0]
	default:
		r.Require = keyvalue.MustExist // which a store without versions refuses
		r.oneOf = &listed
	}
	return nil
}

// doIn has a store carry out the request, under all its conditions.
func (r *request) doIn(store keyvalue.Store) (keyvalue.Response, error) {
	switch {
	case r.oneOf == nil:
		return store.Do(r.Request)
	case r.Verb == keyvalue.Get:
		return readIfListed(store, r.Request, r.oneOf)
	default:
		return writeIfListed(store, r.Request, r.oneOf)
	}
}

func readIfListed(store keyvalue.Store, read keyvalue.Request, listed *tags) (keyvalue.Response, error) {
	response, err := store.Do(read)
	if err == nil && !listed.matchesStrongly(response.Version) {
		return keyvalue.Response{Replica: response.Replica}, keyvalue.ErrMismatch
	}
	return response, err
}

// writeIfListed writes on the key's present version, and looks again if another write comes between.
// A key never returns to a version, so there is at most one write for each that is listed.
func writeIfListed(store keyvalue.Store, write keyvalue.Request, listed *tags) (keyvalue.Response, error) {
	read := write
	read.Verb = keyvalue.Get
	read.Value = nil
	read.Consistency = keyvalue.Strong
	for range max(len(listed.strong), 1) {
		found, err := readIfListed(store, read, listed)
		if errors.Is(err, keyvalue.ErrNotFound) {
			err = keyvalue.ErrMismatch
		}
		if err != nil {
			return found, err
		}
		write.Require = found.Version
		if response, err := store.Do(write); !errors.Is(err, keyvalue.ErrMismatch) {
			return response, err
		}
	}
	return keyvalue.Response{}, keyvalue.ErrMismatch
}
