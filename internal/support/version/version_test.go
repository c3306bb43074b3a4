package version

import (
	"runtime/debug"
	"testing"
)

func TestVersionIsThatOfManxAndNotOfTheProgramAroundIt(t *testing.T) {
	application := debug.Module{Path: "example.com/shop", Version: "v1.78.0"}
	released := debug.Module{Path: modulePath, Version: "v1.2.0"}
	cloned := debug.Module{Path: modulePath, Version: "v0.0.0", Replace: &debug.Module{Path: "../manx"}}
	for _, c := range []struct {
		name string
		info debug.BuildInfo
		want string
	}{
		{"the sidecar", debug.BuildInfo{Main: released}, "v1.2.0"},
		{"a dependency", debug.BuildInfo{Main: application, Deps: []*debug.Module{&released}}, "v1.2.0"},
		{"replaced by a clone", debug.BuildInfo{Main: application, Deps: []*debug.Module{&cloned}}, unknown},
	} {
		if got := versionIn(&c.info); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}
