package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// An Instant is a reading of a clock that never stops and is never set.
type Instant struct {
	awake     time.Time
	suspended time.Duration // since the host booted
}

// Now reads that clock.
func Now() Instant { return Instant{time.Now(), suspended()} }

// Sub returns the time from earlier to i, pauses and suspends included.
func (i Instant) Sub(earlier Instant) time.Duration {
	return i.awake.Sub(earlier.awake) + i.suspended - earlier.suspended
}

// Add returns the instant d after i.
func (i Instant) Add(d time.Duration) Instant { return Instant{i.awake.Add(d), i.suspended} }

// Uptime returns the time since the host booted, suspends included.
func Uptime() time.Duration { return read(unix.CLOCK_BOOTTIME) }

// suspended returns how far CLOCK_BOOTTIME is ahead of CLOCK_MONOTONIC.
func suspended() time.Duration {
	const precision = 10 * time.Millisecond
	for {
		before, boot, after := read(unix.CLOCK_MONOTONIC), read(unix.CLOCK_BOOTTIME), read(unix.CLOCK_MONOTONIC)
		if after-before < precision/4 { // or we were interrupted between the readings
			return (boot - before).Round(precision)
		}
	}
}

func read(clock int32) time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(clock, &t) // every kernel that Go runs on has both
	return time.Duration(t.Nano())
}
