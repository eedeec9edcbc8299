package ledger

import (
	"bytes"
	"math/rand/v2"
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
			old, err := chunk(nil).decodeAfter(w.body, w.before)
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
