//go:build !linux

package child

import (
	"syscall"
	"time"
)

func attributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

// CPUTime is not known here.
func CPUTime(int) time.Duration { return 0 }

// PeakResident is not known here.
func PeakResident(int) int { return 0 }
