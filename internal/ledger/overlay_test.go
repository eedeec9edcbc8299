package ledger

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/index"
)

func TestOverlayEqualsApplyingInTurn(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		want := map[string][]byte{}
		cursors := make([]index.Cursor, 1+rng.IntN(9))
		for i := range cursors {
			entries := make([]index.Entry, rng.IntN(20))
			for k := range entries {
				entries[k].Key = fmt.Sprint(rng.IntN(30))
				if rng.IntN(4) > 0 {
					entries[k].Value = fmt.Append(nil, i, k)
				}
				want[entries[k].Key] = entries[k].Value
			}
			cursors[i] = unpack(packSorted(entries))
		}
		slices.Reverse(cursors)
		merged := index.Merge(cursors)
		for _, key := range slices.Sorted(maps.Keys(want)) {
			e, err := merged.Next()
			if err != nil || e == nil || e.Key != key || string(e.Value) != string(want[key]) || (e.Value == nil) != (want[key] == nil) {
				t.Fatalf("seed %d: got %q, %v; want %q = %q", seed, e, err, key, want[key])
			}
		}
		for range 2 {
			if e, err := merged.Next(); e != nil || err != nil {
				t.Fatalf("seed %d: got %q, %v after the end", seed, e, err)
			}
		}
	}
}
