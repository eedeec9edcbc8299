package repair

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

func TestScrubAgeIsNotFooledByTheDate(t *testing.T) {
	const day = 24 * time.Hour
	today, undated := time.Date(2030, time.March, 1, 0, 0, 0, 0, time.UTC), time.Unix(60, 0)
	yesterday := today.Add(-day)
	type look struct {
		stamp, date  time.Time
		uptime, want time.Duration
	}
	for name, looks := range map[string][]look{
		"a jump forward":          {{yesterday, today, 0, day}, {yesterday, today.AddDate(9, 0, 0), day, 2 * day}},
		"a jump back":             {{yesterday, today, 0, day}, {yesterday, yesterday, day, 2 * day}},
		"a stamp from the future": {{today.Add(90 * day), today, 0, 90 * day}, {today, today, day, 0}},
		"a host that never knows": {{yesterday, undated, 0, 0}, {yesterday, undated, day, day}},
		"a host that finds out":   {{yesterday, undated, 0, 0}, {yesterday, today, time.Minute, day}},
		"a scrub before it does":  {{undated, undated, 0, 0}, {undated, today, time.Minute, time.Minute}},
	} {
		var age scrubAge
		boot := clock.Now()
		for i, l := range looks {
			if got := age.of(l.stamp, l.date, boot.Add(l.uptime)); got != l.want {
				t.Errorf("%s, look %d: the age is %s, want %s", name, i, got, l.want)
			}
		}
	}
}

func TestEstimateLeavesOutAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &Repairer{repairing: Progress{Done: 1, Total: 3, Started: time.Now()}}
		for range 2 {
			time.Sleep(time.Minute + time.Hour)
			r.notePause(time.Hour)
		}
		if repairing, _, _ := r.State(); repairing.Remaining() != 4*time.Minute {
			t.Errorf("%s left, after a third took two minutes", repairing.Remaining())
		}
	})
}
