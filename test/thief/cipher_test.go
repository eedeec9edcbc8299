package thief

import (
	"fmt"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/lrc"
)

// everyFile names the names and contents of all the victim's files.
func (v *victim) everyFile() (names []string) {
	for i := range v.files {
		names = append(names, nameOf(i), contentOf(i))
	}
	return names
}

func TestFourNodesOfFormat2GiveNothing(t *testing.T) {
	t.Parallel()
	for _, exposed := range []int{1, 0} {
		t.Run(fmt.Sprint("exposed_nodes ", exposed), func(t *testing.T) {
			t.Parallel()
			b := brief(t, newVictim(t, recipe{format: 2, exposed: exposed}))
			for position, node := range b.nodes {
				if names := b.inTheClear(node); names != nil {
					t.Errorf("node %d shows %q", position, names)
				}
			}
			for _, key := range b.keyStripes {
				if len(key.stretches) != 1 || slices.Contains([]byte(key.stretches[0].pattern), known) {
					t.Errorf("%v has padding", key.frame)
				}
			}
			sets, solved := b.sets(1, 4), 0
			if len(sets) != 385 {
				t.Fatalf("%d sets", len(sets))
			}
			for _, nodes := range sets {
				l := b.steal(theft{nodes: nodes})
				if l.some != nil {
					t.Errorf("the nodes %v give %q", nodes, l.some)
				}
				solved += l.solved
				// The decoder has checked that the copies of the key stripe are one codeword.
				if lacking := b.width - b.rank(nodes, b.Random()+b.Secure()); lacking < b.Degree() {
					t.Errorf("the nodes %v lack less than a block of the key stripe", nodes)
				}
			}
			if solved == 0 {
				t.Error("the thief never had an answer, so the cipher was not put to the test")
			}

			// The same thief gets everything once it can decode.
			five := b.sets(5, 5)
			five = slices.DeleteFunc(five, func(nodes lrc.Set) bool { return !decodesInEveryRole(b.victim, nodes) })
			for _, nodes := range []lrc.Set{five[0], five[len(five)/2], five[len(five)-1]} {
				if l := b.steal(theft{nodes: nodes}); len(l.whole) != len(b.secrets) || !l.has("secret") {
					t.Errorf("the nodes %v give only %q", nodes, l.whole)
				}
			}
		})
	}
}

func decodesInEveryRole(v *victim, nodes lrc.Set) bool {
	for _, f := range v.frames {
		var roles lrc.Set
		for _, position := range nodes.Nodes() {
			roles = roles.With(f.Roles[position])
		}
		if !v.CanDecode(roles) {
			return false
		}
	}
	return true
}

func TestTwoNodesOfFormat1GiveKeysAndFiles(t *testing.T) {
	t.Parallel()
	b := brief(t, newVictim(t, recipe{format: 1, exposed: 1}))
	for _, node := range b.sets(1, 1) {
		if l := b.steal(theft{nodes: node}); l.some != nil || l.solved > 0 {
			t.Errorf("the node %v gives %+v", node, l)
		}
	}
	small := len(b.files) - 1
	// Both secrets lie in the first data block of their stripe, on which the rows of these nodes do not depend.
	unaffected := lrc.Set(0).With(0).With(2).With(5).With(6)
	pairs, open := b.sets(2, 2), 0
	for _, nodes := range pairs {
		l := b.steal(theft{nodes: nodes})
		withKeys, withFile := l.has("header key", "index key"), l.has(nameOf(small), contentOf(small))
		if want := nodes&^unaffected != 0; withKeys != want || withFile != want {
			t.Errorf("the nodes %v give %q", nodes, l.whole)
		}
		if withKeys && withFile {
			open++
		}
	}
	if open != 39 || len(pairs) != 45 {
		t.Errorf("%d of %d pairs give both keys and the small file with its name, want 39 of 45", open, len(pairs))
	}
}

func TestFormat1WithNoneExposedIsPlainText(t *testing.T) {
	t.Parallel()
	b := brief(t, newVictim(t, recipe{format: 1, exposed: 0}))
	small := len(b.files) - 1
	want := []string{"header key", "index key", nameOf(small), contentOf(small)}
	if l := b.steal(theft{nodes: lrc.Set(0).With(0)}); !l.has(want...) {
		t.Errorf("node 0 gives only %q", l.whole)
	}
	shown := b.inTheClear(b.nodes[0])
	for _, name := range want {
		if !slices.Contains(shown, name) {
			t.Errorf("node 0 shows %q, and not the %s", shown, name)
		}
	}
}

func TestAllNodesGiveNoFileWithoutThePassphrase(t *testing.T) {
	t.Parallel()
	const passphrase = "as well as the nodes"
	b := brief(t, newVictim(t, recipe{format: 2, exposed: 1, passphrase: passphrase}))
	all := lrc.All(len(b.nodes))
	if l := b.steal(theft{nodes: all}); !slices.Equal(l.some, []string{"header key", "secret"}) || l.solved == 0 {
		t.Errorf("all the nodes give %+v, want only what repair needs", l)
	}
	if l := b.steal(theft{nodes: all, passphrase: passphrase}); !l.has(b.everyFile()...) {
		t.Errorf("all the nodes and the passphrase give only %q", l.whole)
	}
	// Nor does the passphrase stand in for a node.
	if l := b.steal(theft{nodes: lrc.All(4), passphrase: passphrase}); l.some != nil {
		t.Errorf("four nodes and the passphrase give %q", l.some)
	}
}
