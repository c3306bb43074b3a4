// Package plugin carries the source of the Cassandra feedback plugin, so that the lab can build it
// wherever it runs.
package plugin

import "embed"

// Source is the Maven project, without its tests.
//
//go:embed pom.xml src/main
var Source embed.FS
