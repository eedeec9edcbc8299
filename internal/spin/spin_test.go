package spin

import (
	"runtime"
	"testing"
)

func TestSpinningInVainBecomesRareAndRecovers(t *testing.T) {
	var g Gauge
	spins := func(waits int, outcome func()) (n int) {
		for range waits {
			if g.Worth() {
				n++
				outcome()
			}
		}
		return n
	}
	if n := spins(6500, g.Wasted); n > 110 {
		t.Errorf("%d of 6500 waits spun in vain", n)
	}
	spins(maxSkips+1, g.Paid)
	if n, want := spins(100, g.Paid), 100*min(runtime.NumCPU()-1, 1); n != want {
		t.Errorf("%d of 100 waits spun after it had paid, want %d", n, want)
	}
}
