package catalog

import (
	"time"

	"golang.org/x/sys/unix"
)

// uptime is the leases' clock. Unlike Go's own, it runs on through a suspend.
func uptime() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("read CLOCK_BOOTTIME: " + err.Error())
	}
	return time.Duration(now.Nano())
}
