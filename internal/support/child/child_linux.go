package child

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

// CPUTime returns what a process has used, in the kernel too. It is zero where that cannot be told.
func CPUTime(pid int) time.Duration {
	const scheduledTime = 2 // the clock that clock_getcpuclockid(3) names, which counts nanoseconds and not ticks
	var used unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|scheduledTime), &used)
	return time.Duration(used.Nano())
}

// PeakResident returns the most bytes that a process has had resident, or zero.
func PeakResident(pid int) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kB int
	_, _ = fmt.Sscan(peak, &kB)
	return kB << 10
}
