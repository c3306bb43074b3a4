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
