// Package secrets reads passwords, keys and certificates from files, and follows them as they rotate.
package secrets

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/manx-proxy/manx/internal/support/bom"
)

// Source returns the current value of a secret. It is safe for concurrent use.
type Source[T any] func() T

// watch returns a source that reads its files on each use: for each new connection, or request with a token.
// While they are unusable, as in the middle of a rotation, it keeps the last good value.
func watch[T any](log *slog.Logger, parse func(contents ...[]byte) (T, error), paths ...string) (Source[T], error) {
	var (
		mu      sync.Mutex
		parsed  [][]byte
		value   T
		failing bool
	)
	reload := func() error {
		contents, err := readAll(paths)
		if err != nil || slices.EqualFunc(contents, parsed, bytes.Equal) {
			return err
		}
		next, err := parse(contents...)
		if err != nil {
			return errors.New(strings.Join(paths, " with ") + ": " + err.Error())
		}
		parsed = contents
		value = next
		return nil
	}
	current := func() T {
		mu.Lock()
		defer mu.Unlock()
		err := reload()
		if err != nil && !failing {
			log.Warn("keeping the previous content of a file that has become unusable", "cause", err)
		}
		failing = err != nil
		return value
	}
	return current, reload()
}

// readAll reads files as text, whichever byte-order mark an editor has given them.
func readAll(paths []string) (contents [][]byte, err error) {
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		contents = append(contents, bom.Decode(content))
	}
	return contents, nil
}

// Text returns the one line that a file holds, or the given text if there is no path.
func Text(log *slog.Logger, text, path string) (Source[string], error) {
	if path == "" {
		return func() string { return text }, nil
	}
	return watch(log, func(contents ...[]byte) (string, error) {
		line := strings.TrimRight(string(contents[0]), "\r\n")
		if line == "" || strings.ContainsAny(line, "\x00\r\n") {
			return "", errors.New("the file must hold one line of text")
		}
		return line, nil
	}, path)
}
