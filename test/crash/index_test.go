package crash

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
)

// The index rots before each step, and mounts end in every way.
func TestIndexRotsBetweenCrashes(t *testing.T) {
	for n := range max(*seeds/4, 1) {
		seed := *firstSeed + uint64(n)
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			if run := func(t *testing.T) { runIndexRot(t, seed) }; seed%3 == 0 {
				synctest.Test(t, run)
			} else {
				run(t)
			}
		})
	}
}

func runIndexRot(t *testing.T, seed uint64) {
	w := worldOn(t, ledgertest.Nodes(0, three.Nodes), seed)
	w.Options.IndexDir = t.TempDir()
	w.must("creating", w.TryCreate(three))
	defer w.Kill()
	remount := func(w *world) error {
		if err := w.acknowledge(w.unmount()); err != nil {
			return err
		}
		return w.mount()
	}
	steps := []step{
		{"store", func(w *world) error { return w.store(uint64(1+w.Rand.IntN(3)), w.Rand.IntN(9000), 3000) }},
		{"put", func(w *world) error { return w.put(fmt.Sprint(w.Rand.IntN(50))) }},
		{"removal", func(w *world) error { return w.remove(uint64(1 + w.Rand.IntN(3))) }},
		{"snapshot", func(w *world) error { return w.snapshot(fmt.Sprint(w.Rand.Uint64())) }},
		{"compaction", (*world).compact},
		{"reading", (*world).verify},
		{"remount", remount},
		{"remount", remount},
		{"power cut", func(w *world) error {
			w.PowerCut()
			return w.mount()
		}},
	}
	var story []string
	for range 60 {
		s := steps[w.Rand.IntN(len(steps))]
		story = append(story, ledgertest.RotIndex(t, w.Rand, w.Options.IndexDir), s.name)
		err := s.run(w)
		if s.name == "power cut" {
			err = w.acknowledge(err) // what it lost stays lost
		}
		if err != nil {
			t.Fatalf("%v\nafter:\n%s", err, strings.Join(story, "\n"))
		}
	}
	w.must("the last remount", remount(w))
}
