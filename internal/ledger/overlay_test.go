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
		feeds := make([]feed, 1+rng.IntN(9))
		for i := range feeds {
			entries := make([]index.Entry, rng.IntN(20))
			for k := range entries {
				if entries[k].Key = fmt.Sprint(rng.IntN(30)); rng.IntN(4) > 0 {
					entries[k].Value = fmt.Append(nil, i, k)
				}
				want[entries[k].Key] = entries[k].Value
			}
			feeds[i] = unpack(packSorted(entries))
		}
		next := overlay(feeds)
		for _, key := range append(slices.Sorted(maps.Keys(want)), "", "") {
			if e := next(); e.Key != key || string(e.Value) != string(want[key]) || (e.Value == nil) != (want[key] == nil) {
				t.Fatalf("seed %d: got %q = %q, want %q = %q", seed, e.Key, e.Value, key, want[key])
			}
		}
	}
}
