//go:build !unix

package cores

import "time"

// cpuTime is unknown here, which leaves every core in use.
func cpuTime() time.Duration { return 0 }
