package conventions

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"
)

// source is a parsed Go file, with its path from the root of the repository.
type source struct {
	*ast.File
	path      string
	positions *token.FileSet
}

func parse(t *testing.T, name string, content []byte) source {
	t.Helper()
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, name, content, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	return source{file, name, positions}
}

// sources returns every Go file of the repository, apart from test data.
func sources(t *testing.T) []source {
	t.Helper()
	root := os.DirFS("../..")
	var all []source
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "testdata", strings.HasPrefix(entry.Name(), ".git") && entry.IsDir():
			return fs.SkipDir
		case path.Ext(name) != ".go":
			return nil
		}
		content, err := fs.ReadFile(root, name)
		all = append(all, parse(t, name, content))
		return err
	})
	if err != nil || len(all) == 0 {
		t.Fatalf("found %d Go files: %v", len(all), err)
	}
	return all
}
