package crash

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

const chaosRounds = 24

// Nodes leave, any number of them and at any I/O, and come back as they were.
// Each round ends in a power cut, a kill or an unmount.
func TestPowerCutsWithNodesLeavingBeyondTolerance(t *testing.T) {
	layouts := []lrc.Layout{three, five, ledgertest.Default, five}
	for i, layout := range layouts {
		t.Run(fmt.Sprint(layout.Nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			var sum outcomes
			for n := i; n < *seeds; n += len(layouts) {
				seed := *firstSeed + uint64(n)
				run := func(t *testing.T) { runChaos(t, layout, seed, &sum) }
				if seed%3 == 0 {
					synctest.Test(t, run) // where the clock stands still, and cannot order the epochs
				} else {
					run(t)
				}
			}
			if t.Logf("%+v", sum); sum.mounts == 0 || sum.refusals == 0 || sum.commits == 0 {
				t.Error("the chaos is too mild or too wild to show anything")
			}
		})
	}
}

func runChaos(t *testing.T, layout lrc.Layout, seed uint64, sum *outcomes) {
	nodes := ledgertest.Nodes(0, layout.Nodes)
	nodes[0].SetAppends(seed%5 != 0)
	c := &chaos{world: newWorld(t, layout, nodes, seed), layout: layout, outcomes: sum, created: map[creation]bool{}}
	defer c.Kill()
	if err := c.run(); err != nil {
		t.Fatalf("seed %d: %v\nafter:\n%s", seed, err, strings.Join(c.story, "\n"))
	}
}

type outcomes struct{ mounts, refusals, commits, cuts int }

type creation struct {
	node int
	name string
}

type chaos struct {
	*world
	*outcomes
	layout  lrc.Layout
	away    []int
	created map[creation]bool
	story   []string
}

func (c *chaos) tell(format string, args ...any) {
	c.story = append(c.story, fmt.Sprintf(format, args...))
}

func (c *chaos) run() error {
	c.Kill()
	for range chaosRounds {
		c.shuffleNodes()
		if err := c.round(); err != nil {
			return err
		}
	}
	c.setOffline(false, lrc.All(len(c.Nodes)).Nodes()...)
	for _, s := range []step{
		{"mount", (*world).mount}, {"commit", (*world).commit}, {"scrub", (*world).scrub},
		{"migration", (*world).migrate}, {"repair", (*world).heal},
	} {
		if err := s.run(c.world); err != nil {
			return fmt.Errorf("the last %s, with all nodes back: %w", s.name, err)
		}
	}
	return nil
}

// shuffleNodes mostly stays near the edge of a quorum, where the danger is.
func (c *chaos) shuffleNodes() {
	n := len(c.Nodes)
	away := c.Rand.IntN(n/2 + 1)
	if c.Rand.IntN(6) == 0 {
		away = c.Rand.IntN(n)
	}
	c.away = slices.Sorted(slices.Values(c.Rand.Perm(n)[:away]))
	for i, node := range c.Nodes {
		node.SetOffline(slices.Contains(c.away, i))
	}
}

func refusal(err error) bool {
	return errors.Is(err, stripe.ErrRollback) || errors.Is(err, stripe.ErrUnreadable) || errors.Is(err, fleet.ErrNoQuorum)
}

func (c *chaos) round() error {
	err := c.mount()
	c.tell("mount without %v: %v", c.away, err)
	if err != nil {
		// Data that is out of reach gives an error too, and never other bytes.
		if c.Kill(); len(c.away) == 0 || !refusal(err) {
			return err
		}
		c.refusals++
		return nil
	}
	c.mounts++

	var cut *world
	var twice error
	rng := rand.New(rand.NewPCG(c.Rand.Uint64(), 0))
	left, leaving := rng.IntN(len(c.Nodes)<<rng.IntN(6)), rng.IntN(3)
	c.watch(func(node int, op nodetest.Op) error {
		if !op.Kind.Mutates() || cut != nil {
			return nil
		}
		if op.Kind == nodetest.OpCreate {
			if c.created[creation{node, op.Name}] {
				twice = fmt.Errorf("%s was made twice on node %d", op.Name, node)
			}
			c.created[creation{node, op.Name}] = true
		}
		if left--; left < 0 {
			cut = c.fork(0)
		} else if rng.IntN(8*len(c.Nodes)) < leaving {
			c.Nodes[node].SetOffline(true)
		}
		if rng.IntN(2) == 0 {
			runtime.Gosched()
		}
		return nil
	})
	for range 1 + c.Rand.IntN(5) {
		if c.act(); c.Ledger == nil {
			break
		}
	}
	c.Kill()
	c.unwatch()
	if cut != nil { // all that followed never happened
		c.Nodes, c.current, c.possible = cut.Nodes, cut.current, cut.possible
		c.tell("  stopped in the midst of those")
	}
	if c.Rand.IntN(4) > 0 {
		c.PowerCut()
		c.cuts++
		c.tell("  power cut")
	}
	return twice
}

// act does one thing. It may well fail, and then acknowledges nothing.
func (c *chaos) act() {
	object := uint64(1 + c.Rand.IntN(3))
	actions := []step{
		{"commit", (*world).commit},
		{"commit", (*world).commit},
		{"small write", store(object, c.Rand.IntN(5000), 1+c.Rand.IntN(9000))},
		{"small write", store(object, 0, 1+c.Rand.IntN(100))},
		{"removal", remove(object)},
		{"compaction", (*world).compact},
		{"repair", (*world).repair},
		{"return of a node", func(w *world) error {
			w.setOffline(false, w.Rand.IntN(len(w.Nodes)))
			return nil
		}},
		{"snapshot", func(w *world) error {
			if w.current["s/"] == "" {
				return w.snapshot("s")
			}
			return w.deleteSnapshot("s")
		}},
		{"unmount", (*world).unmount},
		{"migration", (*world).migrate},
		{"rare event", func(w *world) error {
			if w.Rand.IntN(3) == 0 {
				return w.store(object, 0, bulk)
			}
			return w.Store.Begin(c.layout, w.Fleet.Newest().Members)
		}},
	}
	action := actions[c.Rand.IntN(len(actions))]
	err := action.run(c.world)
	if c.tell("  %s: %v", action.name, err); action.name == "commit" && err == nil {
		c.commits++
	}
}
