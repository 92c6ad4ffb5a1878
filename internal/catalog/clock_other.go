//go:build !linux

package catalog

import "time"

var started = time.Now()

// uptime is the leases' clock. Here it may stand still through a suspend.
func uptime() time.Duration { return time.Since(started) }
