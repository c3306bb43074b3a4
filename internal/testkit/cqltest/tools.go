package cqltest

import (
	"os"
	"os/exec"
	"testing"
)

// Lacking skips a test for want of a tool, except in CI.
func Lacking(tb testing.TB, advice any) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatal(advice)
	}
	tb.Skip(advice)
}

// Tool returns the path of a program from a Debian package.
func Tool(tb testing.TB, name, debianPackage string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Lacking(tb, name+" is not on PATH; on Debian: apt-get install "+debianPackage)
	}
	return path
}
