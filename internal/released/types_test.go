package released

import (
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// No run shows every field, since many are left out unless something is amiss. So the structs that
// are tagged for JSON are compared too. They are matched by their fields, and may be renamed or moved.

// messages holds the JSON fields of structs, by the name of each.
type messages map[string]facts

type listedPackage struct {
	Dir, ImportPath, Export string
	GoFiles                 []string
}

// messageTypes returns the structs that are tagged for JSON in the commands and their packages.
func messageTypes(t *testing.T, dir string) messages {
	listing := run(t, dir, "go", "list", "-buildvcs=false", "-export", "-deps",
		"-json=Dir,ImportPath,Export,GoFiles", "./cmd/...")
	packages := map[string]listedPackage{}
	for decoder := json.NewDecoder(strings.NewReader(listing)); decoder.More(); {
		var p listedPackage
		check(decoder.Decode(&p))
		packages[p.ImportPath] = p
	}
	positions := token.NewFileSet()
	config := types.Config{
		Importer: importer.ForCompiler(positions, "gc", func(path string) (io.ReadCloser, error) {
			return os.Open(packages[path].Export)
		}),
	}
	all := messages{}
	for path, p := range packages {
		folder, isOwn := strings.CutPrefix(path, "github.com/manx-proxy/manx/")
		if !isOwn {
			continue
		}
		var files []*ast.File
		for _, name := range p.GoFiles {
			files = append(files, must(parser.ParseFile(positions, filepath.Join(p.Dir, name), nil, 0)))
		}
		info := &types.Info{Defs: map[*ast.Ident]types.Object{}}
		must(config.Check(path, positions, files, info))
		all.addPackage(folder, info)
	}
	return all
}

// addPackage adds the declared types, and the variables whose type has no name.
func (m messages) addPackage(folder string, info *types.Info) {
	for _, object := range info.Defs {
		if object == nil {
			continue
		}
		_, isType := object.(*types.TypeName)
		_, isUnnamed := object.Type().(*types.Struct)
		if (isType || isUnnamed) && isMessage(object.Type()) {
			fields := facts{}
			fields.addType("$", object.Type(), "", nil)
			name := folder + "." + object.Name()
			for m[name] != nil { // declared in several functions
				name += "'"
			}
			m[name] = fields
		}
	}
}

// isMessage reports whether t is a struct that has fields in JSON, all of them tagged.
func isMessage(t types.Type) bool {
	fields := jsonFields(t)
	isUntagged := func(f jsonField) bool { return !f.isTagged }
	return len(fields) > 0 && !slices.ContainsFunc(fields, isUntagged)
}

type jsonField struct {
	name, options string
	isTagged      bool
	goType        types.Type
}

// jsonFields returns those of a struct, and of the structs that it embeds.
func jsonFields(t types.Type) (fields []jsonField) {
	structType, ok := t.Underlying().(*types.Struct)
	if !ok {
		return nil
	}
	for i := range structType.NumFields() {
		field := structType.Field(i)
		tag, isTagged := reflect.StructTag(structType.Tag(i)).Lookup("json")
		name, options, _ := strings.Cut(tag, ",")
		switch {
		case field.Embedded() && name == "":
			fields = append(fields, jsonFields(field.Type())...)
		case field.Exported() && tag != "-":
			if name == "" {
				name = field.Name()
			}
			fields = append(fields, jsonField{name: name, options: options, isTagged: isTagged, goType: field.Type()})
		}
	}
	return fields
}

// addType notes what encoding/json makes of a type, which lies within the outer ones.
func (f facts) addType(path string, t types.Type, options string, outer []types.Type) {
	if pointer, ok := t.Underlying().(*types.Pointer); ok {
		t = pointer.Elem()
		if options == "" {
			options = "or null"
		}
	}
	kind := jsonKind(t)
	f[path] = strings.TrimSpace(kind + " " + options)
	isRecursive := slices.ContainsFunc(outer, func(o types.Type) bool { return types.Identical(o, t) })
	if kind == "string" || kind == "base64" || isRecursive {
		return
	}
	outer = append(outer, t)
	if container, ok := t.Underlying().(interface{ Elem() types.Type }); ok {
		f.addType(path+"[]", container.Elem(), "", outer)
	}
	for _, field := range jsonFields(t) {
		f.addType(path+"."+field.name, field.goType, field.options, outer)
	}
}

func jsonKind(t types.Type) string {
	if method, _, _ := types.LookupFieldOrMethod(t, true, nil, "MarshalText"); method != nil {
		return "string"
	}
	switch t := t.Underlying().(type) {
	case *types.Struct:
		return "object"
	case *types.Map:
		return "map"
	case *types.Array:
		return "array"
	case *types.Slice:
		if types.Identical(t.Elem(), types.Typ[types.Byte]) {
			return "base64"
		}
		return "array"
	case *types.Basic:
		return basicKind(t)
	default:
		return "any"
	}
}

func basicKind(t *types.Basic) string {
	switch {
	case t.Info()&types.IsInteger != 0:
		return "integer"
	case t.Info()&types.IsFloat != 0:
		return "number"
	case t.Info()&types.IsBoolean != 0:
		return "boolean"
	default:
		return "string"
	}
}

func (f facts) addMessage(name string, fields facts) {
	for path, kind := range fields {
		f["type "+name+" "+path] = kind
	}
}

// addOutermostTypes notes each message, unless all of its fields are another's too.
func addOutermostTypes(seen facts, all messages) {
	remaining := maps.Clone(all)
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(all))) {
		delete(remaining, name)
		if !remaining.enclose(all[name]) {
			remaining[name] = all[name]
			seen.addMessage(name, all[name])
		}
	}
}

// enclose reports whether one of the messages has all the fields, at any depth.
func (m messages) enclose(fields facts) bool {
	for _, message := range m {
		for place := range message {
			if message.hasAt(place, fields) {
				return true
			}
		}
	}
	return false
}

func (f facts) hasAt(place string, fields facts) bool {
	for path, kind := range fields {
		if path != "$" && f[place+strings.TrimPrefix(path, "$")] != kind {
			return false
		}
	}
	return true
}

// addMatchingTypes notes, under the name of each released message, the present one that is most like it.
func addMatchingTypes(seen facts, present messages, released facts) {
	for name, fields := range releasedTypes(released) {
		closest := slices.MinFunc(slices.Sorted(maps.Keys(present)), func(a, b string) int {
			return len(fields.brokenIn(present[a])) - len(fields.brokenIn(present[b]))
		})
		seen.addMessage(name, present[closest])
	}
}

func releasedTypes(released facts) messages {
	all := messages{}
	for subject, kind := range released {
		rest, isType := strings.CutPrefix(subject, "type ")
		if !isType {
			continue
		}
		name, path, _ := strings.Cut(rest, " ")
		if all[name] == nil {
			all[name] = facts{}
		}
		all[name][path] = kind
	}
	return all
}
