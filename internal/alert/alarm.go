package alert

import "time"

const (
	// remindEvery repeats an event whose cause lasts, since one message can go astray.
	remindEvery = 24 * time.Hour
	// forgiveAfter is how long after an alarm has ended the next is no relapse.
	forgiveAfter = 24 * time.Hour
)

// calm is how long all must be well before an alarm ends, by the relapses so far. Bad
// news is never held back unless it has been told already; good news is, ever longer.
var calm = []time.Duration{0, time.Minute, time.Hour, 12 * time.Hour}

// An alarm is one trouble that comes and goes.
type alarm struct {
	raised    bool
	relapses  int
	told      time.Time // when it was last raised, repeated or ended
	wellSince time.Time // zero while all is not well
}

// sound notes that the trouble is there, and reports whether to tell of it.
func (a *alarm) sound(now time.Time) bool {
	a.wellSince = time.Time{}
	switch since := now.Sub(a.told); {
	case a.raised && since < remindEvery:
		return false
	case a.raised:
	case since < forgiveAfter:
		a.relapses = min(a.relapses+1, len(calm)-1)
	default:
		a.relapses = 0
	}
	a.raised, a.told = true, now
	return true
}

// rest notes whether all is well, and reports whether that has just ended the alarm.
func (a *alarm) rest(now time.Time, well bool) (ended bool) {
	if !well {
		a.wellSince = time.Time{}
		return false
	}
	if a.wellSince.IsZero() {
		a.wellSince = now
	}
	if !a.raised || now.Sub(a.wellSince) < calm[a.relapses] {
		return false
	}
	a.raised, a.told = false, now
	return true
}
