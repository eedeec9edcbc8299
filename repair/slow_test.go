package repair_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// prompt is the longest that a read may take on the simulated clock.
const prompt = 50 * time.Millisecond

// hang makes a node's calls wait until the returned function is called or the
// test ends: all of them, or those of the given kinds.
func (v *volume) hang(id int, kinds ...nodetest.OpKind) (resume func()) {
	ctx, resume := context.WithCancel(v.t.Context())
	v.nodes[id].SetHook(func(op nodetest.Op) error {
		if kinds == nil || slices.Contains(kinds, op.Kind) {
			<-ctx.Done()
		}
		return nil
	})
	return resume
}

func (v *volume) within(limit time.Duration, what string, do func()) {
	v.t.Helper()
	start := time.Now()
	do()
	if time.Since(start) > limit {
		v.t.Fatalf("%s took %s, want at most %s", what, time.Since(start), limit)
	}
}

func TestHangingNodeHoldsUpNoRead(t *testing.T) {
	t.Parallel()
	eachNode(t, []int{0, 1, 4, 5, 9}, func(_ *testing.T, v *volume, id int) {
		v.writeEveryRole(1)
		resume := v.hang(id)
		for range 8 {
			v.within(prompt, "a read", v.verify)
			time.Sleep(deadline / 6)
		}
		v.expectState(id, fleet.Offline, "no answer within 30s")
		resume()
		time.Sleep(time.Second)
		v.fleet.Probe(v.t.Context())
		v.expectHealth()
	})
}

func TestHangingNodeHoldsUpNoReadAmongSlowOnes(t *testing.T) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(_ *testing.T, v *volume) {
		const seek = 25 * time.Millisecond // more than a first read's patience
		v.write(1)
		for _, n := range v.nodes {
			n.SetHook(func(nodetest.Op) error {
				time.Sleep(seek)
				return nil
			})
		}
		v.hang(1)
		v.within(5*seek, "a read", v.verify)
		time.Sleep(time.Second)
	})
}

func TestHangingNodeHoldsUpNoReadOfARottenFrame(t *testing.T) {
	t.Parallel()
	for _, id := range []int{2, 9} {
		simulateWith(t, stripe.Options{FixedRoles: true}, func(_ *testing.T, v *volume) {
			v.damage(1, v.write(1), tamper.Fault{Chosen: tamper.Everything})
			v.hang(id)
			v.within(prompt, "a read", v.verify)
			v.expectState(1, fleet.Damaged, "checksums")
		})
	}
}

func TestSlowNodeIsWaitedForIfItIsNeeded(t *testing.T) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(_ *testing.T, v *volume) {
		v.damage(0, v.write(1), tamper.Fault{Chosen: tamper.Everything})
		v.nodes[1].SetOffline(true)
		v.nodes[2].SetOffline(true)
		v.nodes[3].SetHook(func(nodetest.Op) error {
			time.Sleep(time.Second)
			return nil
		})
		v.verify()
		time.Sleep(time.Minute)
	})
}

func TestHangingNodeHoldsUpWritingByOneDeadline(t *testing.T) {
	t.Parallel()
	for _, kind := range []nodetest.OpKind{nodetest.OpCreate, nodetest.OpWrite, nodetest.OpSync, nodetest.OpPut} {
		t.Run(kind.String(), func(t *testing.T) {
			simulate(t, func(_ *testing.T, v *volume) {
				v.write(1)
				resume := v.hang(4, kind)
				v.within(deadline, "writing and closing", func() {
					v.write(1)
					v.write(1)
					v.close()
				})
				resume()
				time.Sleep(time.Second)
				v.must(v.open())
				v.verify()
				v.repair()
				v.expectHealth()
			})
		})
	}
}
