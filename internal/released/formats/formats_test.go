package formats

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

var folderToWrite = flag.String("write", "", "have TestWrite write this version's formats to a folder")

func TestWrite(t *testing.T) {
	if *folderToWrite == "" {
		return
	}
	for name, content := range map[string][]byte{
		"quorums.json":        indented(writeRows(t)),
		"oracle-trained.json": indented(trainOracle()),
		"oracle-shipped.json": must(os.ReadFile("../../quorum/oracle.json")),
		"oracle-pairs.json":   indented(pairsByReplicas()),
		"report.json":         sendReport(t),
	} {
		if err := os.WriteFile(filepath.Join(*folderToWrite, name), content, 0o666); err != nil {
			t.Fatal(err)
		}
	}
}

// forEachRelease runs a subtest on the file of that name in each release's folder.
func forEachRelease(t *testing.T, name string, test func(t *testing.T, content []byte)) {
	folders := must(filepath.Glob("../testdata/releases/*"))
	if len(folders) == 0 {
		t.Fatal("no release is recorded")
	}
	for _, folder := range folders {
		t.Run(filepath.Base(folder)+"/"+name, func(t *testing.T) {
			test(t, must(os.ReadFile(filepath.Join(folder, name))))
		})
	}
}

// wantAllOf checks that a value, as JSON, has all that a released document has. Its objects may have more.
func wantAllOf(t *testing.T, released []byte, present any) {
	t.Helper()
	compare(t, "$", decode[any](released), decode[any](indented(present)))
}

func compare(t *testing.T, path string, released, present any) {
	t.Helper()
	switch released := released.(type) {
	case map[string]any:
		fields, _ := present.(map[string]any)
		for name, value := range released {
			compare(t, path+"."+name, value, fields[name])
		}
		return
	case []any:
		if elements, _ := present.([]any); len(elements) == len(released) {
			for i := range released {
				compare(t, fmt.Sprintf("%s[%d]", path, i), released[i], elements[i])
			}
			return
		}
	}
	if !reflect.DeepEqual(released, present) {
		t.Errorf("%s was %v, and is now %v", path, released, present)
	}
}

func indented(value any) []byte {
	return append(must(json.MarshalIndent(value, "", "  ")), '\n')
}

func decode[T any](content []byte) (value T) {
	err := json.Unmarshal(content, &value)
	return must(value, err)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
