package crash

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

const chaosRounds = 24

// Nodes leave, any number of them and at any I/O, and come back as they were.
// Others fail their listings, one file or a sync, and a second writer turns up.
// Where the index is on a disk, it rots.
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
			rotInVain := sum.indexes > 0 && sum.rots == 0
			t.Logf("%+v", sum)
			if sum.mounts == 0 || sum.refusals == 0 || sum.commits == 0 || rotInVain {
				t.Error("the chaos is too mild or too wild to show anything")
			}
		})
	}
}

func runChaos(t *testing.T, layout lrc.Layout, seed uint64, sum *outcomes) {
	nodes := ledgertest.Nodes(0, layout.Nodes)
	nodes[0].SetAppends(seed%5 != 0)
	// Of seven seeds, one stays in format 1, and one starts there and is upgraded.
	start, later := format.Version, format.Version
	switch seed % 7 {
	case 0:
		start, later = 1, 1
	case 1:
		start = 1
	}
	c := &chaos{
		world: newWorldIn(t, start, layout, nodes, seed), layout: layout, features: format.FeaturesOf(later, true),
		outcomes: sum, created: map[creation]bool{},
	}
	// One seed in eight, since a disk is slow; four in a row, so that each layout has its share.
	if seed/4%8 == 1 {
		c.Options.IndexDir = t.TempDir()
		c.indexes++
	}
	if seed%11 < 4 {
		c.FewFiles = 2 // so the volume opens before it has been listed
	}
	defer c.Kill()
	if err := c.run(); err != nil {
		t.Fatalf("seed %d: %v\nafter:\n%s", seed, err, strings.Join(c.story, "\n"))
	}
}

type outcomes struct{ mounts, refusals, commits, cuts, indexes, rots, rebuilds int }

type creation struct {
	node int
	name string
}

type chaos struct {
	*world
	*outcomes
	layout   lrc.Layout
	features format.Features // of each new generation
	away     []int           // offline, or with one of the next two faults
	// Those that cannot list their files, and the one file that each of some cannot examine.
	unlisted lrc.Set
	broken   map[int]string
	// mayFork says that two writers were cut short, which can leave the choice to the user.
	mayFork bool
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
		c.mendNodes()
	}
	c.setOffline(false, lrc.All(len(c.Nodes)).Nodes()...)
	for _, s := range []step{
		{"mount", func(*world) error { return c.mount() }}, {"commit", (*world).commit}, {"scrub", (*world).scrub},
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
	c.unlisted, c.broken = 0, map[int]string{}
	for _, i := range c.away {
		switch c.Rand.IntN(5) {
		case 0:
			c.unlisted = c.unlisted.With(i)
			c.Nodes[i].SetOffline(false)
			failing(c.Nodes[i], syscall.EIO, isList)
		case 1:
			c.broken[i] = c.newest(i, format.KindJournal)
			c.Nodes[i].SetOffline(false)
			c.Nodes[i].SetBroken(c.broken[i], true)
		}
	}
}

// mendNodes ends the faults of shuffleNodes, but for being offline.
func (c *chaos) mendNodes() {
	c.unwatch()
	for i, name := range c.broken {
		c.Nodes[i].SetBroken(name, false)
	}
}

// mount chooses the newest history where the user may be asked to.
func (c *chaos) mount() error {
	err := c.world.mount()
	if err == nil && c.FewFiles > 0 && c.mayFork {
		err = c.Ledger.AwaitHistory(c.t.Context())
	}
	if _, fork := errors.AsType[*ledger.ForkError](err); fork && c.mayFork {
		few := c.FewFiles
		c.Kill()
		c.FewFiles = 0 // whoever chooses waits for the listings
		defer func() { c.FewFiles = few }()
		c.Options.History = 1
		err = c.world.mount()
		c.Options.History = 0
	}
	return err
}

func refusal(err error) bool {
	return errors.Is(err, stripe.ErrRollback) || errors.Is(err, stripe.ErrUnreadable) || errors.Is(err, fleet.ErrNoQuorum)
}

// rotIndex damages the index half of the time, if it is on a disk. The caches may
// hide that from an open volume, so some of the time a check brings it out.
func (c *chaos) rotIndex() error {
	if c.Options.IndexDir == "" || c.Rand.IntN(2) == 0 {
		return nil
	}
	if len(ledgertest.IndexFiles(c.Options.IndexDir)) > 0 {
		c.rots++
	}
	c.tell("  index: %s", ledgertest.RotIndex(c.t, c.Rand, c.Options.IndexDir))
	if c.Ledger == nil || c.Rand.IntN(2) == 0 {
		return nil
	}
	rebuilt, err := c.Ledger.CheckIndex(c.t.Context())
	c.tell("  check of the index (rebuilt: %t): %v", rebuilt, err)
	if rebuilt {
		c.rebuilds++
	}
	if refusal(err) {
		return nil // any number of nodes may be away
	}
	return err
}

// copyIndex returns an index directory as it is now, less the files that go
// meanwhile. It records the last acknowledged commit, so it must stop with the nodes.
func (c *chaos) copyIndex(dir string) string {
	if dir == "" {
		return ""
	}
	copied := c.t.TempDir()
	paths, _ := filepath.Glob(filepath.Join(dir, "*")) // the pattern is valid
	for _, path := range append(paths, ledgertest.IndexFiles(dir)...) {
		if content, err := os.ReadFile(path); err == nil {
			to := copied + strings.TrimPrefix(path, dir)
			if err := errors.Join(os.MkdirAll(filepath.Dir(to), 0o700), os.WriteFile(to, content, 0o600)); err != nil {
				c.t.Error(err)
			}
		}
	}
	return copied
}

func (c *chaos) round() error {
	if err := c.rotIndex(); err != nil {
		return err
	}
	err := c.mount()
	c.tell("mount without %v (unlisted: %s, broken: %v): %v", c.away, c.unlisted, c.broken, err)
	if err != nil {
		// Data that is out of reach gives an error too, and never other bytes.
		c.Kill()
		if len(c.away) == 0 || !refusal(err) {
			return err
		}
		c.refusals++
		return nil
	}
	c.mounts++

	var cut *world
	var cutIndex string
	var twice, rotten error
	indexDir := c.Options.IndexDir
	rng := rand.New(rand.NewPCG(c.Rand.Uint64(), 0))
	left, leaving := rng.IntN(len(c.Nodes)<<rng.IntN(6)), rng.IntN(3)
	c.watch(func(node int, op nodetest.Op) error {
		if isList(op) && c.unlisted.Has(node) {
			return syscall.EIO
		}
		if !op.Kind.Mutates() || cut != nil {
			return nil
		}
		if op.Kind == nodetest.OpCreate {
			if c.created[creation{node, op.Name}] {
				twice = fmt.Errorf("%s was made twice on node %d", op.Name, node)
			}
			c.created[creation{node, op.Name}] = true
		}
		left--
		switch {
		case left < 0:
			cutIndex = c.copyIndex(indexDir) // first, so that it knows of no commit that the nodes lack
			cut = c.fork(0)
		case rng.IntN(8*len(c.Nodes)) < leaving:
			c.Nodes[node].SetOffline(true)
		case op.Kind == nodetest.OpSync && rng.IntN(4*len(c.Nodes)) < leaving:
			return syscall.EIO
		}
		if rng.IntN(2) == 0 {
			runtime.Gosched()
		}
		return nil
	})
	for range 1 + c.Rand.IntN(5) {
		rotten = errors.Join(rotten, c.rotIndex())
		c.act()
		if c.Ledger == nil {
			break
		}
	}
	rivalled := c.Ledger != nil && c.Rand.IntN(6) == 0
	if rivalled {
		err = c.secondWriter()
	}
	c.Kill()
	c.unwatch()
	c.mayFork = c.mayFork || rivalled && cut != nil
	if cut != nil { // all that followed never happened
		c.Nodes, c.current, c.possible = cut.Nodes, cut.current, cut.possible
		c.Options.IndexDir = cutIndex
		c.tell("  stopped in the midst of those")
	}
	if c.Rand.IntN(4) > 0 {
		c.PowerCut()
		c.cuts++
		c.tell("  power cut")
	}
	return errors.Join(twice, rotten, err)
}

// secondWriter opens the nodes again. Each writer then tries a commit, in either
// order, and only one of them may succeed.
func (c *chaos) secondWriter() error {
	type writer struct {
		rig   *ledgertest.Rig
		state state
	}
	become := func(w writer) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.Rig, c.current = w.rig, w.state
	}
	first := writer{c.Rig, c.current}
	defer first.rig.Kill()
	second := writer{&ledgertest.Rig{Nodes: c.Nodes, Options: ledger.Options{Manual: true}, Rand: c.Rand, FewFiles: c.FewFiles}, c.current}
	defer second.rig.Kill()
	defer func() { become(writer{first.rig, c.current}) }()
	become(second)
	err := second.rig.Open()
	if err == nil {
		second.state, err = readState(second.rig.Ledger)
	}
	c.tell("  a second mount: %v", err)
	if err != nil {
		return nil // any number of nodes may be away
	}
	writers := []writer{first, second}
	c.Rand.Shuffle(len(writers), func(i, j int) { writers[i], writers[j] = writers[j], writers[i] })
	var acknowledged int
	for _, w := range writers {
		become(w)
		err := c.commit()
		c.tell("  a commit (by the first: %t): %v", w.rig == first.rig, err)
		if err == nil {
			acknowledged++
		}
		c.mayFork = c.mayFork || err != nil && !errors.Is(err, fleet.ErrFenced)
	}
	if acknowledged == len(writers) {
		return errors.New("both writers were acknowledged")
	}
	return nil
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
			return w.Store.BeginWith(c.layout, w.Fleet.Newest().Members, c.features)
		}},
	}
	action := actions[c.Rand.IntN(len(actions))]
	err := action.run(c.world)
	c.tell("  %s: %v", action.name, err)
	if action.name == "commit" && err == nil {
		c.commits++
	}
}
