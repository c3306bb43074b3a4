package conventions

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"slices"
	"testing"
)

func TestEachStatementDoesOneThing(t *testing.T) {
	for _, file := range sources(t) {
		for _, fault := range crowdedStatements(file) {
			t.Error(fault)
		}
	}
}

func TestCrowdedStatementsAreToldFromPlainOnes(t *testing.T) {
	for statement, isCrowded := range map[string]bool{
		"if err := f(); err != nil {}":           false,
		"if err = f(); err != nil {}":            true,
		"if n := f(); ok {}":                     true,
		"if f(); ok {}":                          true,
		"switch n := f(); n {}":                  false,
		"switch n := f(); {case n > 0:}":         true,
		"switch r.isDown = n == 0; n {}":         true,
		"_ = a || (b && c)":                      false,
		"_ = a || b && c":                        true,
		"a, b = b, a":                            false,
		"a, b = f()":                             false,
		"a, b = 1, 2":                            true,
		"a, b := 1, 2":                           true,
		"for i, j := 0, 9; ; i, j = i+1, j-1 {}": false,
	} {
		faults := crowdedStatements(parse(t, "p.go", []byte("package p\nfunc _() {\n"+statement+"\n}")))
		if isCrowded != (len(faults) > 0) {
			t.Errorf("%s: got %q", statement, faults)
		}
	}
}

func crowdedStatements(file source) (faults []string) {
	inForClause := map[ast.Node]bool{}
	for node := range ast.Preorder(file.File) {
		var advice string
		switch n := node.(type) {
		case *ast.IfStmt:
			advice = checkHeader(n.Init, n.Cond)
		case *ast.SwitchStmt:
			advice = checkHeader(n.Init, n.Tag)
		case *ast.ForStmt:
			inForClause[n.Init] = true
			inForClause[n.Post] = true
		case *ast.BinaryExpr:
			if n.Op == token.LOR && (isAnd(n.X) || isAnd(n.Y)) {
				advice = "name the halves of this condition, or bracket its &&"
			}
		case *ast.AssignStmt:
			if len(n.Rhs) > 1 && !inForClause[n] && !isSwap(n) {
				advice = "assign one value in each statement"
			}
		}
		if advice != "" {
			faults = append(faults, fmt.Sprintf("%s: %s", file.positions.Position(node.Pos()), advice))
		}
	}
	return faults
}

// checkHeader lets a header declare what its condition tests, and nothing else.
func checkHeader(first ast.Stmt, condition ast.Expr) (advice string) {
	if first == nil {
		return ""
	}
	assignment, ok := first.(*ast.AssignStmt)
	if ok && assignment.Tok == token.DEFINE && condition != nil && mentions(condition, texts(assignment.Lhs)) {
		return ""
	}
	return "move the header's first statement to a line of its own"
}

func mentions(e ast.Expr, names []string) bool {
	for node := range ast.Preorder(e) {
		if name, ok := node.(*ast.Ident); ok && slices.Contains(names, name.Name) {
			return true
		}
	}
	return false
}

func isAnd(e ast.Expr) bool {
	binary, ok := e.(*ast.BinaryExpr)
	return ok && binary.Op == token.LAND
}

func isSwap(a *ast.AssignStmt) bool {
	reversed := texts(a.Rhs)
	slices.Reverse(reversed)
	return slices.Equal(texts(a.Lhs), reversed)
}

func texts(expressions []ast.Expr) (all []string) {
	for _, e := range expressions {
		all = append(all, types.ExprString(e))
	}
	return all
}
