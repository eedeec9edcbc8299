package ledger

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
)

func TestChangeInAWindowEqualsChangeOfTheWhole(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	frames := []format.Frame{placeholder(1), placeholder(300), {Segment: format.SegmentID{Epoch: 1 << 51, Seq: 2, Kind: format.KindData}, Offset: 1 << 20, Stripes: 32}}
	for _, unit := range []uint32{1, 1000, PageSize} {
		var whole chunk
		for range 2000 {
			from := rng.Uint32N(250) * unit
			to := from + rng.Uint32N(6)*unit
			var with chunk
			if from < to && rng.IntN(4) > 0 {
				with = chunk{{from, to - from, frames[rng.IntN(len(frames))], from}} // it may join its neighbours
			}
			want := chunk(nil).addReplaced(whole, from, to, with)

			w := windowOn(whole.encode(), from, to)
			old, err := w.decode(nil)
			if err != nil {
				t.Fatal(err)
			}
			part := chunk(nil).addReplaced(old, from, to, with)
			if !bytes.Equal(w.with(part), want.encode()) || w.outside()+len(part) != len(want) ||
				part.pages()-old.pages() != want.pages()-whole.pages() {
				t.Fatalf("mapping %d to %d of %v as %v: the window held %v, and then %v", from, to, whole, with, old, part)
			}
			whole = want
		}
	}
}

func TestDifferencesHoldAllThatChanged(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	stored := func(epoch uint64) format.Frame {
		return format.Frame{Segment: format.SegmentID{Epoch: epoch, Seq: 2, Kind: format.KindData}, Offset: 1 << 20, Stripes: 32}
	}
	committed := func(c chunk, f format.Frame) chunk {
		c = slices.Clone(c)
		for i := range c {
			if c[i].frame.Segment.Epoch == 0 {
				c[i].frame = f
			}
		}
		return c
	}
	except := func(c, other chunk) (rest chunk) {
		c.except(other, func(e extent) { rest = append(rest, e) })
		return rest
	}
	var old chunk
	var decoded, all int
	for round := range 6000 {
		next := old
		for range rng.IntN(3) {
			from := rng.Uint32N(1+uint32(round%200)) * PageSize
			to := from + rng.Uint32N(3)*PageSize
			// Few frames and offsets, so that different extents often have equal bytes.
			with := chunk{{from, to - from, []format.Frame{placeholder(2), stored(1), stored(2)}[rng.IntN(3)], rng.Uint32N(2) * PageSize}}
			next = chunk(nil).addReplaced(next, from, to, with[:min(rng.IntN(5), 1)])
		}
		inOld, inNext := differences(old.encode(), next.encode())
		was, _ := inOld.decode(nil)
		now, _ := inNext.decode(nil)
		frame := stored(1 + rng.Uint64N(2))
		if !bytes.Equal(inNext.with(committed(now, frame)), committed(next, frame).encode()) || len(now) == 0 && len(next) > 0 ||
			!slices.Equal(except(was, now), except(old, next)) || !slices.Equal(except(now, was), except(next, old)) ||
			now.breaks()-was.breaks() != next.breaks()-old.breaks() {
			t.Fatalf("from %v to %v, the windows held %v and %v", old, next, was, now)
		}
		decoded, all = decoded+len(now), all+len(next)
		old = committed(next, frame)
	}
	if 4*decoded > all {
		t.Errorf("%d of %d extents were decoded", decoded, all)
	}
}
