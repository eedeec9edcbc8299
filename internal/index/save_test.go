package index

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/lrcfs/lrcfs/test/await"
)

func anyStamp(seen *string) func([]byte) bool {
	return func(stamp []byte) bool {
		*seen = string(stamp)
		return true
	}
}

func TestCrashLeavesTheLastStateThatWasSaved(t *testing.T) {
	o, m, rng := onDisk(t), model{}, rand.New(rand.NewPCG(1, 1))
	x := mustOpen(t, o, true)
	change := func(stamp []byte) (batch []Entry) {
		for range 50 {
			batch = append(batch, Entry{fmt.Sprint(rng.IntN(200)), fmt.Append(nil, rng.Uint64())})
		}
		x.Advance(batch, nil, stamp)
		x.Save()
		return batch
	}
	for i := range 30 {
		for _, e := range change(fmt.Append(nil, i)) {
			m[e.Key] = e.Value
		}
	}
	if tables, _ := filepath.Glob(o.Dir + "/*/*.sst"); len(tables) > 15 {
		t.Errorf("%d tables are kept", len(tables))
	}
	for range 30 { // Pebble merges and removes the tables of the saved state
		change(nil)
	}
	must(t, x.Close(nil))

	var seen string
	o.Earlier = anyStamp(&seen)
	x = mustOpen(t, o, false)
	x.Prune()
	must(t, x.Verify(t.Context()))
	m.check(t, x, "", "")
	if seen != "29" {
		t.Errorf("its stamp is %q", seen)
	}
}

func TestManySmallBatchesAreSavedUnasked(t *testing.T) {
	o := onDisk(t)
	x := mustOpen(t, o, true)
	for i := range saveAfter {
		x.Advance([]Entry{{"key", fmt.Append(nil, i)}}, nil, fmt.Append(nil, i))
	}
	await.Until(t, "a catalog", func() bool {
		found, _ := filepath.Glob(o.Dir + "/*/" + catalogFile)
		return len(found) > 0
	})
}
