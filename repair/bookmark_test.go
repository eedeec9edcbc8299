package repair_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// brief is how long the volume is up at a time. It is enough for two segments or so.
const brief = 5 * time.Second

// halfScrubbed returns the segments of a volume whose scrub is due and was cut short.
func halfScrubbed(v *volume) (segments []format.SegmentID) {
	for range 8 {
		segments = append(segments, v.write(4))
	}
	v.options.Bookmark, v.options.ScrubEvery, v.options.Rate = filepath.Join(v.t.TempDir(), "scrub"), time.Hour, 1<<20
	time.Sleep(2 * time.Hour)
	v.reopen(func() {})
	v.runFor(brief)
	if v.totals().Scrubs != 0 {
		v.t.Fatal("the scrub has ended already")
	}
	return segments
}

func (v *volume) runFor(d time.Duration) {
	stop := v.startDaemon()
	time.Sleep(d)
	stop()
}

func TestScrubEndsOnAMachineThatIsNeverUpForLong(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segments := halfScrubbed(v)
		whole, began := v.shares(), time.Now().Add(-brief)
		v.damage(3, segments[7], tamper.Fault{Chosen: tamper.Stripe(3)})
		for mounts := 0; v.totals().Scrubs == 0; mounts++ {
			if mounts == 4 {
				t.Fatal("the scrub never ends")
			}
			v.reopen(func() {})
			v.runFor(brief)
		}
		v.expectShares(whole)
		_, err := os.Stat(v.options.Bookmark)
		if at, _ := v.fleet.LastScrubbed(); at.Before(began) || at.After(began.Add(brief)) || err == nil {
			t.Errorf("a scrub that began at %s is dated %s, or has left its bookmark", began, at)
		}
	})
}

func TestScrubThatGoesOnLeavesNothingOut(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		meanwhile func(*volume, format.SegmentID)
		again     bool
	}{
		"nothing has happened": {func(*volume, format.SegmentID) {}, false},
		"a segment was rebuilt": {func(v *volume, id format.SegmentID) {
			v.reopen(func() { v.nodes[2].Delete(id.String()) })
			v.repair()
		}, true},
		"a node was made anew": {func(v *volume, _ format.SegmentID) {
			v.reopen(func() { v.wipe(2) })
			v.repair()
		}, true},
		"a node was away for a part": {func(v *volume, _ format.SegmentID) {
			v.reopen(func() { v.nodes[2].SetOffline(true) })
			v.runFor(brief)
			v.nodes[2].SetOffline(false)
		}, true},
		"another host has scrubbed since": {func(v *volume, _ format.SegmentID) {
			path := v.options.Bookmark
			v.options.Bookmark = ""
			v.reopen(func() {})
			v.scrub()
			time.Sleep(2 * time.Hour)
			v.options.Bookmark = path
		}, true},
		"the bookmark has rotted": {func(v *volume, _ format.SegmentID) {
			stored, err := os.ReadFile(v.options.Bookmark)
			v.must(err)
			stored[30] ^= 1
			v.must(os.WriteFile(v.options.Bookmark, stored, 0o600))
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, v *volume) {
				first := halfScrubbed(v)[0]
				c.meanwhile(v, first)
				v.reopen(func() {})
				calls := record(v.nodes[2])
				v.runFor(time.Minute)
				if again := slices.Contains(calls.segments(nodetest.OpRead), first.String()); again != c.again || v.totals().Scrubs == 0 {
					t.Errorf("the first segment was read again: %t; %+v", again, v.totals())
				}
			})
		})
	}
}

func TestBookmarkDoesNotPassALostStripe(t *testing.T) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
		v.write(3)
		v.loseStripe(v.write(3))
		halfScrubbed(v)
		v.setStamps(time.Now().Add(-2 * time.Hour).Unix()) // as if a crash had kept the loss from the nodes
		v.runFor(time.Minute)
		if lost := v.fleet.Report().Lost; lost != 1 || v.totals().Scrubs != 1 {
			t.Errorf("%d segments are lost after %+v", lost, v.totals())
		}
	})
}

func TestScrubThatIsAskedForChecksEverything(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		blocks := v.damage(3, halfScrubbed(v)[0], tamper.Fault{Chosen: tamper.Stripe(0)})
		if found := v.scrub(); found.RepairedBlocks != blocks {
			t.Errorf("%+v, want %d blocks", found, blocks)
		}
	})
}

func TestScrubThatIsAskedForKeepsToTheRateAndGoesOn(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		halfScrubbed(v)
		ctx, cancel := context.WithTimeout(t.Context(), brief)
		defer cancel()
		if _, err := v.Scrub(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("the scrub gives %v", err)
		}
		v.reopen(func() {})
		rest, whole := v.scrub(), v.scrub()
		if !rest.Resumed || whole.Resumed || rest.CheckedBytes >= whole.CheckedBytes {
			t.Errorf("the rest is %+v, and the next %+v", rest, whole)
		}
	})
}

func TestScrubAfterARebuildEndsOnAMachineThatIsNeverUpForLong(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		halfScrubbed(v)
		v.reopen(func() { v.wipe(2) })
		v.repair()
		for mounts := 0; v.totals().Scrubs == 0; mounts++ {
			if mounts == 6 {
				t.Fatal("the scrub never ends")
			}
			v.reopen(func() {})
			v.runFor(brief)
		}
	})
}
