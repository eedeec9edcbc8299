package ledger

import (
	"testing"
	"time"
)

func TestCommitTimesSurviveJumpsOfTheClock(t *testing.T) {
	noon := time.Date(2030, time.June, 1, 12, 0, 0, 0, time.UTC)
	previous := int64(0)
	for _, step := range []struct {
		name        string
		clock, want time.Time
	}{
		{"the first commit", noon, noon},
		{"the same instant", noon, noon.Add(1)},
		{"an hour back", noon.Add(-time.Hour), noon.Add(2)},
		{"months back", noon.AddDate(0, -11, 0), noon.Add(3)},
		{"reset to 1970", time.Unix(5, 0), noon.Add(4)},
		{"right again", noon.Add(time.Minute), noon.Add(time.Minute)},
		{"years ahead", noon.AddDate(3, 0, 0), noon.AddDate(3, 0, 0)},
		{"right after that", noon.Add(time.Hour), noon.Add(time.Hour)},
	} {
		previous = commitTime(step.clock, previous)
		if got := time.Unix(0, previous); !got.Equal(step.want) {
			t.Errorf("%s: got %v, want %v", step.name, got.UTC(), step.want)
		}
	}
}
