package fleet

import (
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

func TestRemoteNodeIsProbedSeldomUnlessItAils(t *testing.T) {
	now := clock.Now()
	rest := remoteRest{last: now}
	probes := func(d time.Duration, well bool) (n int) {
		for range d / probeEvery {
			if now = now.Add(probeEvery); rest.over(now, well) {
				n++
			}
		}
		return n
	}
	for range 2 {
		if idle, soon, later := probes(time.Hour, true), probes(5*time.Second, false), probes(time.Hour, false); idle != 6 || soon != 3 || later > 125 {
			t.Errorf("%d probes in an hour when well; otherwise %d at once, and %d in an hour", idle, soon, later)
		}
	}
}
