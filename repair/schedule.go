package repair

import (
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

// earliestDate is before any true date. A host that has lost the date starts in 1970.
var earliestDate = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

// maxAge keeps sums of ages from overflowing.
const maxAge = 200 * 365 * 24 * time.Hour

// A scrubAge tells how long ago the last scrub was. It compares a stamp with the
// date once, and from then on counts the time that passes, so setting the date
// neither brings a scrub on nor puts one off.
type scrubAge struct {
	stamp time.Time
	at    clock.Instant // when that scrub is taken to have been
	dated bool          // at comes from a date that could be true
}

func (a *scrubAge) of(stamp, date time.Time, now clock.Instant) time.Duration {
	fresh := !stamp.Equal(a.stamp)
	if fresh {
		*a = scrubAge{stamp: stamp, at: now}
	}
	// A stamp that this process made without a date is as old as we have counted.
	datable := !date.Before(earliestDate) && (fresh || !stamp.Before(earliestDate))
	if datable && !a.dated {
		// A stamp from the future is wrong by at least as much as it is ahead.
		a.at, a.dated = now.Add(-min(date.Sub(stamp).Abs(), maxAge)), true
	}
	return now.Sub(a.at)
}
