// Package version tells which manx is running.
package version

import (
	"cmp"
	"runtime/debug"
)

const (
	modulePath = "github.com/manx-proxy/manx"
	unknown    = "(devel)"
)

// String returns the module's version, which the Go tool takes from git.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		return versionIn(info)
	}
	return unknown
}

// versionIn looks among the dependencies too, since manx may run inside another program.
func versionIn(info *debug.BuildInfo) string {
	for _, module := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if module.Path == modulePath {
			built := cmp.Or(module.Replace, module)
			return cmp.Or(built.Version, unknown)
		}
	}
	return unknown
}

// WithCommit returns the version, and the commit if the binary was built in a clone.
func WithCommit() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return String()
	}
	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			return String() + ", commit " + setting.Value
		}
	}
	return String()
}
