package main

import (
	"go/token"
	"go/types"
	"iter"
	"slices"
	"strings"
)

// merger copies the API of a module into one package.
//
// Across packages, apidiff compares a type by its import path alone, so it reports a type that has moved
// and overlooks one that has changed. Inside a package it follows aliases, pairs unexported types by
// where they are used, and compares their fields and methods. So what users can import becomes an exported
// name such as "Manx/quorum.Table", and every other type that it reaches becomes an unexported one.
type merger struct {
	module string
	into   *types.Package
	copies map[types.Type]types.Type
}

func newMerger(module string) *merger {
	return &merger{
		module: module,
		into:   types.NewPackage(module, "manx"),
		copies: map[types.Type]types.Type{},
	}
}

func (m *merger) addPackage(p *types.Package) {
	if !isImportable(p) {
		return
	}
	for _, name := range p.Scope().Names() {
		if object := p.Scope().Lookup(name); object.Exported() {
			m.into.Scope().Insert(m.object(object))
		}
	}
}

func isImportable(p *types.Package) bool {
	return p.Name() != "main" && !slices.Contains(strings.Split(p.Path(), "/"), "internal")
}

func (m *merger) owns(object types.Object) bool {
	return object.Pkg() != nil && strings.HasPrefix(object.Pkg().Path()+"/", m.module+"/")
}

func (m *merger) nameOf(object types.Object) string {
	name := strings.TrimPrefix(object.Pkg().Path(), m.module) + "." + object.Name()
	if object.Exported() && isImportable(object.Pkg()) {
		return "Manx" + name
	}
	return "manx" + name
}

func (m *merger) object(object types.Object) types.Object {
	name := m.nameOf(object)
	copied := m.copy(object.Type())
	switch object := object.(type) {
	case *types.Const:
		return types.NewConst(token.NoPos, m.into, name, copied, object.Val())
	case *types.Func:
		return types.NewFunc(token.NoPos, m.into, name, copied.(*types.Signature))
	case *types.TypeName:
		if object.IsAlias() {
			return types.NewTypeName(token.NoPos, m.into, name, copied)
		}
		return copied.(*types.Named).Obj()
	default:
		return types.NewVar(token.NoPos, m.into, name, copied)
	}
}

func (m *merger) copy(original types.Type) types.Type {
	original = types.Unalias(original)
	if copied, ok := m.copies[original]; ok {
		return copied
	}
	switch t := original.(type) {
	case *types.Named:
		return m.named(t)
	case *types.TypeParam:
		return m.typeParam(t)
	case *types.Struct:
		return m.structType(t)
	case *types.Interface:
		return m.interfaceType(t)
	case *types.Signature:
		return m.signature(t, nil)
	case *types.Pointer:
		return types.NewPointer(m.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(m.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(m.copy(t.Elem()), t.Len())
	case *types.Chan:
		return types.NewChan(t.Dir(), m.copy(t.Elem()))
	case *types.Map:
		return types.NewMap(m.copy(t.Key()), m.copy(t.Elem()))
	default:
		return original
	}
}

func (m *merger) named(t *types.Named) types.Type {
	if t.Origin() != t {
		instance, _ := types.Instantiate(nil, m.copy(t.Origin()), m.list(t.TypeArgs().Types()), false)
		return instance // only validation can fail
	}
	if !m.owns(t.Obj()) {
		return t
	}
	copied := types.NewNamed(types.NewTypeName(token.NoPos, m.into, m.nameOf(t.Obj()), nil), nil, nil)
	m.copies[t] = copied // first, since a type may refer to itself
	copied.SetTypeParams(m.typeParams(t.TypeParams()))
	copied.SetUnderlying(m.copy(t.Underlying()))
	for method := range t.Methods() {
		signature := m.signature(method.Signature(), m.variable(method.Signature().Recv()))
		copied.AddMethod(types.NewFunc(token.NoPos, m.into, method.Name(), signature))
	}
	return copied
}

func (m *merger) typeParam(t *types.TypeParam) types.Type {
	copied := types.NewTypeParam(types.NewTypeName(token.NoPos, m.into, t.Obj().Name(), nil), nil)
	m.copies[t] = copied
	copied.SetConstraint(m.copy(t.Constraint()))
	return copied
}

func (m *merger) structType(t *types.Struct) types.Type {
	var fields []*types.Var
	var tags []string
	for i := range t.NumFields() {
		field := t.Field(i)
		copied := types.NewField(token.NoPos, m.into, field.Name(), m.copy(field.Type()), field.Embedded())
		fields = append(fields, copied)
		tags = append(tags, t.Tag(i))
	}
	return types.NewStruct(fields, tags)
}

func (m *merger) interfaceType(t *types.Interface) types.Type {
	var methods []*types.Func
	for method := range t.ExplicitMethods() {
		signature := m.signature(method.Signature(), nil)
		methods = append(methods, types.NewFunc(token.NoPos, m.into, method.Name(), signature))
	}
	return types.NewInterfaceType(methods, m.list(t.EmbeddedTypes()))
}

func (m *merger) signature(t *types.Signature, receiver *types.Var) *types.Signature {
	return types.NewSignatureType(
		receiver, m.typeParams(t.RecvTypeParams()), m.typeParams(t.TypeParams()),
		m.tuple(t.Params()), m.tuple(t.Results()), t.Variadic())
}

func (m *merger) variable(v *types.Var) *types.Var {
	return types.NewParam(token.NoPos, m.into, v.Name(), m.copy(v.Type()))
}

func (m *merger) tuple(t *types.Tuple) *types.Tuple {
	var variables []*types.Var
	for v := range t.Variables() {
		variables = append(variables, m.variable(v))
	}
	return types.NewTuple(variables...)
}

func (m *merger) typeParams(list *types.TypeParamList) (copies []*types.TypeParam) {
	for param := range list.TypeParams() {
		copies = append(copies, m.copy(param).(*types.TypeParam))
	}
	return copies
}

func (m *merger) list(all iter.Seq[types.Type]) (copies []types.Type) {
	for t := range all {
		copies = append(copies, m.copy(t))
	}
	return copies
}
