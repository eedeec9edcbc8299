// Package retention decides when a timed snapshot is due, and which have expired.
// It does no I/O.
package retention

import (
	"slices"
	"time"
)

// A Policy says for how many hours, days, weeks and months a snapshot is kept. Only
// those that have one count, so a volume that lies idle loses none.
type Policy struct {
	Hourly  int `json:"hourly,omitempty"`
	Daily   int `json:"daily,omitempty"`
	Weekly  int `json:"weekly,omitempty"`
	Monthly int `json:"monthly,omitempty"`
}

// Total is the most snapshots that the policy keeps.
func (p Policy) Total() int { return p.Hourly + p.Daily + p.Weekly + p.Monthly }

// A tier keeps the earliest snapshot of each of its latest periods.
type tier struct {
	keep  int
	start func(time.Time) time.Time // of the period that a time is in
}

func (t tier) same(a, b time.Time) bool { return t.start(a).Equal(t.start(b)) }

// kept returns positions in taken. A period counts once, however often a clock that is
// wrong at each boot comes back to it.
func (t tier) kept(taken []time.Time) (earliest []int) {
	seen := map[int64]bool{}
	for i, at := range taken {
		if period := t.start(at).Unix(); !seen[period] {
			seen[period], earliest = true, append(earliest, i)
		}
	}
	return earliest[max(len(earliest)-t.keep, 0):]
}

// tiers go by UTC, so that no period is skipped or repeated.
func (p Policy) tiers() []tier {
	const day = 24 * time.Hour
	return slices.DeleteFunc([]tier{
		{p.Hourly, func(t time.Time) time.Time { return t.Truncate(time.Hour) }},
		{p.Daily, func(t time.Time) time.Time { return t.Truncate(day) }},
		{p.Weekly, func(t time.Time) time.Time { return t.Truncate(7 * day) }}, // Go counts from a Monday
		{p.Monthly, func(t time.Time) time.Time { return t.Truncate(day).Add(-time.Duration(t.UTC().Day()-1) * day) }},
	}, func(t tier) bool { return t.keep == 0 })
}

// Due reports whether another period has begun between two times.
func (p Policy) Due(last, now time.Time) bool {
	return slices.ContainsFunc(p.tiers(), func(t tier) bool { return !t.same(last, now) })
}

// Expired returns the positions of the snapshots that no tier keeps. Their times are in
// the order of taking, which a wrong clock cannot upset. The newest always stays.
func (p Policy) Expired(taken []time.Time) (expired []int) {
	kept := map[int]bool{len(taken) - 1: true}
	for _, t := range p.tiers() {
		for _, i := range t.kept(taken) {
			kept[i] = true
		}
	}
	for i := range taken {
		if !kept[i] {
			expired = append(expired, i)
		}
	}
	return expired
}
