package ledger

import "time"

// maxStepBack is how far the clock may lag the last commit and be the one at fault.
const maxStepBack = 365 * 24 * time.Hour

// earliestDate is before any volume. A clock that shows less has been reset.
var earliestDate = time.Date(2025, time.January, 1, 0, 0, 0, 0, time.UTC)

// commitTime returns the time to record after a commit with the previous one.
// Times stay in order while the clock is behind, so that salvaging to before a
// time never shows a later state. But if a plausible clock is over a year behind,
// it is the previous commit that was wrong, and the clock is believed.
func commitTime(now time.Time, previous int64) int64 {
	lag := time.Unix(0, previous).Sub(now)
	previousWasAhead := lag > maxStepBack && now.After(earliestDate)
	if lag < 0 || previousWasAhead {
		return now.UnixNano()
	}
	return previous + 1
}
