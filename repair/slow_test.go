package repair_test

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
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

// throttle lets a node answer so many reads in each tenth of a second, as a cgroup does.
func throttle(n *nodetest.Mem, reads int) {
	const slice = 100 * time.Millisecond
	var mu sync.Mutex
	var start time.Time // of the slice that the last read fell into
	var used int
	n.SetHook(func(nodetest.Op) error {
		mu.Lock()
		if now := time.Now().Truncate(slice); now.After(start) {
			start, used = now, 0
		} else if used == reads {
			start, used = start.Add(slice), 0
		}
		used++
		wait := time.Until(start)
		mu.Unlock()
		time.Sleep(wait)
		return nil
	})
}

func TestDisksThatAreAllBusyAreNotAskedTwice(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		const readers, each, perSlice = 16, 200, 15
		v.writeEveryRole(2)
		for _, n := range v.nodes {
			throttle(n, perSlice)
		}
		frames := slices.SortedFunc(maps.Keys(v.frames), func(a, b format.Frame) int { return cmp.Compare(a.Offset, b.Offset) })
		var g errgroup.Group
		for reader := range readers {
			g.Go(func() (err error) {
				rng := rand.New(rand.NewPCG(1, uint64(reader)))
				for range each {
					f := frames[rng.IntN(len(frames))]
					err = errors.Join(err, v.store.ReadAt(f, make([]byte, 1), rng.IntN(len(v.frames[f]))))
				}
				return err
			})
		}
		least := readers * each * time.Second / time.Duration(10*perSlice*len(v.nodes))
		v.within(least*8/5, "reading", func() { v.must(g.Wait()) })
		if hedges := v.store.Hedges(); hedges > readers*each/50 {
			t.Errorf("%d of %d reads were hedged", hedges, readers*each)
		}
		time.Sleep(time.Minute)
	})
}
