package main

import (
	"go/types"
	"os"
	"strings"
	"testing"
	"testing/fstest"
)

// module loads a module that has one file in each of the given folders.
func module(t *testing.T, sources map[string]string) *types.Package {
	t.Helper()
	files := fstest.MapFS{"go.mod": {Data: []byte("module m\ngo 1.26\n")}}
	for folder, source := range sources {
		files[folder+"/p.go"] = &fstest.MapFile{Data: []byte(source)}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, files); err != nil {
		t.Fatal(err)
	}
	api, err := load(t.Context(), dir)
	if err != nil {
		t.Fatal(err)
	}
	return api
}

func TestMovedTypesAreComparedByWhatTheyHold(t *testing.T) {
	released := module(t, map[string]string{
		"front": `package front; import "m/internal/wire"
			type Table struct{ Name string }; func (*Table) Scan(int) {}
			type Store interface{ Send(wire.Batch, wire.Source[string]) }
			const Limit = 1`,
		"internal/wire": `package wire
			type Batch struct{ Size int }; func (Batch) Flush() {}
			type Source[T any] func() T; func (s Source[T]) Get() T { return s() }
			func Unreached() {}`,
	})
	moved := map[string]string{
		"front": `package front; import ("m/back"; "m/internal/cql/wire")
			type Table = back.Table
			type Store interface{ Send(back.Group, wire.Source[string]) }
			const Limit = 1`,
		"back": `package back
			type Table struct{ Name string }; func (*Table) Scan(int) {}
			type Group struct{ Size int }; func (Group) Flush() {}`,
		"internal/cql/wire": `package wire
			type Source[T any] func() T; func (s Source[T]) Get() T { return s() }`,
	}
	if changes := breakingChanges(released, module(t, moved)); len(changes) > 0 {
		t.Errorf("moves alone are reported: %q", changes)
	}

	for _, edit := range []struct{ from, to, want string }{
		{"type Table = back.Table", "", "front.Table: removed"},
		{"Name string", "Name []byte", "Table.Name: changed"},
		{"Scan(int)", "Scan(uint)", "Scan: changed"},
		{"Size int", "size int", "Batch.Size: removed"},
		{"Flush()", "flush()", "Flush: removed"},
		{"Get()", "get()", "Get: removed"},
		{"Source[string]", "Source[int]", "Send: changed"},
		{"interface{", "interface{ Close();", "Close: added"},
		{"Limit = 1", "Limit = 2", "Limit: value changed"},
	} {
		edited := map[string]string{}
		for folder, source := range moved {
			edited[folder] = strings.ReplaceAll(source, edit.from, edit.to)
		}
		changes := strings.Join(breakingChanges(released, module(t, edited)), "\n")
		if !strings.Contains(changes, edit.want) {
			t.Errorf("%q to %q: got %q, want %q", edit.from, edit.to, changes, edit.want)
		}
	}
}
