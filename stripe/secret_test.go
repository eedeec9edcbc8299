package stripe_test

import (
	"bytes"
	"errors"
	"maps"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// keyFiles returns each node's copies of the key stripe.
func (g *generations) keyFiles() (all []map[string][]byte) {
	for _, n := range g.Nodes {
		files := n.Files()
		maps.DeleteFunc(files, func(name string, _ []byte) bool {
			id, ok := format.ParseSegmentName(name)
			return !ok || id.Kind != format.KindKeys
		})
		all = append(all, files)
	}
	return all
}

func (g *generations) spoil(node int, id format.SegmentID, fault tamper.Fault) {
	files := g.Nodes[node].Files()
	_, err := fault.Apply(files[format.IdentityName], id.String(), files[id.String()])
	g.must(err)
	g.Nodes[node].SetFile(id.String(), files[id.String()])
}

// mustHeal opens the volume, and requires that a repair alone restores the key files.
func (g *generations) mustHeal(want []map[string][]byte) {
	g.t.Helper()
	g.must(g.Open())
	g.verify()
	_, err := repair.New(g.Fleet, g.Store, repair.Options{}).Repair(g.t.Context())
	g.must(err)
	for i, files := range g.keyFiles() {
		if len(files) != 3 || !maps.EqualFunc(files, want[i], bytes.Equal) {
			g.t.Errorf("node %d's copies of the key stripe are not as they were", i)
		}
	}
}

func TestKeyStripeSurvives(t *testing.T) {
	rot, lie := tamper.Fault{Chosen: tamper.Everything, Header: true}, tamper.Fault{Chosen: tamper.Everything, Lie: true}
	loseThree := func(g *generations) { // nodes 3 to 7 are then all needed
		for _, n := range g.Nodes[:3] {
			n.Wipe()
		}
	}
	for name, harm := range map[string]func(*generations, []format.SegmentID){
		"three lost nodes and a bad sector": func(g *generations, copies []format.SegmentID) {
			loseThree(g)
			g.spoil(3, copies[0], rot)
		},
		"three lost nodes and no whole copy": func(g *generations, copies []format.SegmentID) {
			loseThree(g)
			for node := 3; node < 10; node++ {
				g.spoil(node, copies[node%3], rot)
				g.spoil(node, copies[(node+1)%3], rot)
			}
		},
		"three lost nodes and a lie in one copy": func(g *generations, copies []format.SegmentID) {
			loseThree(g)
			g.spoil(4, copies[0], lie)
		},
		"two nodes that lie in every copy": func(g *generations, copies []format.SegmentID) {
			for _, id := range copies {
				g.spoil(0, id, lie)
				g.spoil(5, id, lie)
			}
		},
		"two copies deleted everywhere": func(g *generations, copies []format.SegmentID) {
			for _, n := range g.Nodes {
				g.must(errors.Join(n.Remove(copies[0].String()), n.Remove(copies[1].String())))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGenerations(t, ledgertest.Default)
			copies := g.Fleet.Newest().KeyCopies()
			g.Close()
			want := g.keyFiles()
			harm(g, copies)
			g.mustHeal(want)
		})
	}
}

func TestKeyStripeThatIsBeyondRepairGivesNoKeys(t *testing.T) {
	g := newGenerations(t, twoOfThree)
	copies := g.Fleet.Newest().KeyCopies()
	g.Close()
	for _, id := range copies {
		g.spoil(0, id, tamper.Fault{Chosen: tamper.Everything, Lie: true})
		g.spoil(1, id, tamper.Fault{Chosen: tamper.Everything})
	}
	if err := g.Open(); !errors.Is(err, stripe.ErrUnreadable) {
		t.Errorf("got %v", err)
	}
}

func TestKeyStripeIsMendedFromMemory(t *testing.T) {
	g := newGenerations(t, twoOfThree)
	want := g.keyFiles()
	for _, id := range g.Fleet.Newest().KeyCopies() {
		for node := range g.Nodes {
			g.spoil(node, id, tamper.Fault{Chosen: tamper.Everything, Header: true})
		}
	}
	found, err := repair.New(g.Fleet, g.Store, repair.Options{}).Scrub(t.Context())
	if err != nil || len(found.Unsolved) > 0 {
		t.Fatalf("a scrub gives %+v, %v", found, err)
	}
	g.Close()
	g.mustHeal(want)
}
