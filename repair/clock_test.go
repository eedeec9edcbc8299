package repair_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
)

func (v *volume) setStamps(stamp int64) {
	v.reopen(func() {
		for _, n := range v.nodes {
			identity, err := format.ParseIdentity(n.Files()[format.IdentityName])
			v.must(err)
			identity.Scrubbed = stamp
			n.SetFile(format.IdentityName, identity.Bytes())
		}
	})
}

func TestWrongStampCostsOneScrub(t *testing.T) {
	t.Parallel()
	const year2100 = 4_102_444_800
	for _, stamp := range []int64{2, year2100, math.MaxInt64, -year2100, math.MinInt64} {
		t.Run(fmt.Sprint(stamp), func(t *testing.T) {
			simulate(t, func(t *testing.T, v *volume) {
				v.write(1)
				v.options.ScrubEvery = time.Hour
				v.setStamps(stamp)
				last, _ := v.fleet.LastScrubbed()
				if _, err := last.MarshalJSON(); err != nil {
					t.Errorf("status could not print it: %v", err)
				}
				v.startDaemon()
				time.Sleep(20 * time.Second)
				if got := v.totals().Scrubs; got != 1 {
					t.Errorf("%d scrubs, want 1", got)
				}
			})
		})
	}
}

func TestScrubWithoutADateLeavesAnOrdinaryStamp(t *testing.T) {
	t.Parallel()
	for _, seconds := range []int64{-100, 0, 1} {
		simulate(t, func(t *testing.T, v *volume) {
			v.fleet.MarkScrubbed(v.fleet.Connections(v.fleet.Newest()), time.Unix(seconds, 0), true)
			v.must(v.fleet.StoreStamps())
			v.reopen(func() {})
			if last, _ := v.fleet.LastScrubbed(); last.IsZero() || v.fleet.LostBefore() {
				t.Errorf("a scrub at %d reads back as one at %v, with losses: %t", seconds, last, v.fleet.LostBefore())
			}
		})
	}
}
