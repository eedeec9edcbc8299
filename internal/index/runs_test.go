package index

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestRunsAreReadOnlyWhileTheyPay(t *testing.T) {
	var c runs
	// A run of this stand-in covers 50 keys.
	read := func(lookUps int, next func() int) (n int) {
		for range lookUps {
			i := next()
			if _, worth := c.find(fmt.Sprintf("%08d", i)); worth {
				c.add(&run{first: fmt.Sprintf("%08d", i), last: fmt.Sprintf("%08d", i+49)})
				n++
			}
		}
		return n
	}
	rng, position := rand.New(rand.NewPCG(5, 6)), 0
	if n := read(10_000, func() int { return rng.IntN(1e7) }); n > 120 {
		t.Errorf("10,000 random look-ups read %d runs, want about one in a hundred", n)
	}
	if n := read(10_000, func() int { position++; return position }); n < 195 || n > 200 {
		t.Errorf("10,000 look-ups in order read %d runs, want one for each 50", n)
	}
}

func TestRunsOverManyTombstonesAreRare(t *testing.T) {
	x := mustOpen(t, onDisk(t), true)
	_, err := load(x, numbered(0, 20_000, 8))
	must(t, err)
	deletions := numbered(1000, 18_000, 8)
	for i := range deletions {
		deletions[i].Value = nil
	}
	must(t, x.base.db.add(deletions, 0))
	s := x.base.db.snapshot()
	defer s.release()
	for i := 999; i > 0; i-- { // no run covers the next key
		if value, err := s.get(fmt.Sprintf("%08d", i)); value == nil {
			t.Fatalf("key %d has no value: %v", i, err)
		}
	}
	if n := len(s.runs.recent); n != 1 {
		t.Errorf("%d runs were read, want one", n)
	}
}
