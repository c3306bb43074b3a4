// Package version tells which manx is running.
package version

import "runtime/debug"

// String returns the module's version, which the Go tool takes from git.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
