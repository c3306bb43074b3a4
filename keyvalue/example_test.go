package keyvalue_test

import (
	"errors"
	"fmt"
	"sync"

	"github.com/manx-proxy/manx/keyvalue"
)

// memory is a [keyvalue.Store] with one replica, on which every read is strong.
type memory struct {
	mu      sync.Mutex
	version keyvalue.Version
	entries map[string]keyvalue.Response
}

func (m *memory) Do(request keyvalue.Request) (keyvalue.Response, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	key := string(request.Key)
	entry, exists := m.entries[key]
	switch {
	case request.Verb == keyvalue.Get && !exists:
		return keyvalue.Response{}, keyvalue.ErrNotFound
	case request.Verb == keyvalue.Get:
		return entry, nil
	case !meets(request.Require, entry.Version, exists):
		return keyvalue.Response{}, keyvalue.ErrMismatch
	case request.Verb == keyvalue.Delete:
		delete(m.entries, key)
		return keyvalue.Response{}, nil
	}
	m.version++
	m.entries[key] = keyvalue.Response{Value: request.Value, Version: m.version}
	return keyvalue.Response{Version: m.version}, nil
}

func meets(required, version keyvalue.Version, exists bool) bool {
	switch required {
	case keyvalue.Unconditional:
		return true
	case keyvalue.MustExist:
		return exists
	case keyvalue.MustBeAbsent:
		return !exists
	default:
		return version == required
	}
}

// Two clients claim a key with a conditional write, and only the first succeeds.
func Example() {
	var store keyvalue.Store = &memory{entries: map[string]keyvalue.Response{}}
	key := []byte("owner")

	for _, name := range []string{"ada", "bob"} {
		claim := keyvalue.Request{Verb: keyvalue.Put, Key: key, Value: []byte(name), Require: keyvalue.MustBeAbsent}
		if _, err := store.Do(claim); errors.Is(err, keyvalue.ErrMismatch) {
			fmt.Println(name, "came too late")
		}
	}
	owner, err := store.Do(keyvalue.Request{Verb: keyvalue.Get, Key: key, Consistency: keyvalue.Strong})
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Printf("%s owns it, at version %d\n", owner.Value, owner.Version)
	// Output:
	// bob came too late
	// ada owns it, at version 1
}
