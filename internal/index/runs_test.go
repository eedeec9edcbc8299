package index

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// Keys fill several runs, with old versions, tombstones and large values at their ends.
func TestRunsAgreeWithAMap(t *testing.T) {
	x, rng, m := mustOpen(t, onDisk(t), true), rand.New(rand.NewPCG(3, 4)), model{}
	key := func(i int) string { return fmt.Sprintf("%c%03d", 'a'+i/400, i%400) }
	for round := range 12 {
		for range 6 {
			first, kind := rng.IntN(1200), rng.IntN(3)
			for i := first; i < first+rng.IntN(4*runSteps); i++ {
				value := fmt.Append(nil, round, i)
				if kind == 0 {
					value = nil
				} else if rng.IntN(100) == 0 {
					value = append(value, make([]byte, rng.IntN(3*runBytes))...)
				}
				m.apply(x, Entry{key(i), value})
			}
		}
		push(t, x)
		push(t, x)
		for range 8 {
			from := key(rng.IntN(1200))
			m.check(t, x, from[:rng.IntN(4)], from)
		}
		m.check(t, x, "", "")
	}
}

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
