package retention

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const layout = "01-02T15"

// follow takes a snapshot whenever one is due at one of the times, and returns those left.
func follow(p Policy, times []time.Time) string {
	var taken []time.Time
	for _, now := range times {
		if len(taken) > 0 && !p.Due(taken[len(taken)-1], now) {
			continue
		}
		taken = append(taken, now)
		for _, i := range slices.Backward(p.Expired(taken)) {
			taken = slices.Delete(taken, i, i+1)
		}
	}
	var left []string
	for _, t := range taken {
		left = append(left, t.UTC().Format(layout))
	}
	return strings.Join(left, " ")
}

// hours returns each half past from the start of 2030, a Tuesday, in a zone far from UTC.
func hours(count int) (times []time.Time) {
	start := time.Date(2030, time.January, 1, 0, 30, 0, 0, time.UTC).In(time.FixedZone("", 13*3600+45*60))
	for i := range count {
		times = append(times, start.Add(time.Duration(i)*time.Hour))
	}
	return times
}

func TestWhatIsLeft(t *testing.T) {
	all := hours(100 * 24) // to April 10th, a Wednesday
	for name, c := range map[string]struct {
		policy Policy
		times  []time.Time
		want   string
	}{
		"all tiers":     {Policy{2, 2, 2, 3}, all, "02-01T00 03-01T00 04-01T00 04-08T00 04-09T00 04-10T00 04-10T22 04-10T23"},
		"weeks, months": {Policy{Weekly: 1, Monthly: 2}, all[:62*24], "02-01T00 02-25T00 03-01T00"},
		"a long lull":   {Policy{Hourly: 3, Daily: 2}, append(all[:3:3], all[2000]), "01-01T00 01-01T01 01-01T02 03-25T08"},
		"a wrong clock": {Policy{Hourly: 2}, []time.Time{all[2000], all[0], all[1]}, "01-01T00 01-01T01"},
		"one in all":    {Policy{Daily: 1}, all[5:30], "01-02T00"},
	} {
		if got := follow(c.policy, c.times); got != c.want {
			t.Errorf("%s: %s are left, want %s", name, got, c.want)
		}
	}
}

func TestNewestStaysWhenThePolicyChanges(t *testing.T) {
	if got := (Policy{Daily: 1}).Expired(hours(4)); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("%v have expired", got)
	}
}

func TestClockThatStartsOverAtEachBootCostsOnePeriod(t *testing.T) {
	all := hours(100 * 24)
	times := slices.Clone(all)
	for boot := range 20 {
		times = append(times, time.Unix(0, 0), all[len(all)-1].Add(time.Duration(boot)*time.Second))
	}
	if got, want := follow(Policy{Monthly: 4}, times), "02-01T00 03-01T00 04-01T00 01-01T00 04-10T23"; got != want {
		t.Errorf("%s are left, want %s", got, want)
	}
}
