package thief

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/decoder"
)

// goOn opens a copy of the victim's nodes, stores more files, and returns the copy.
func (v *victim) goOn(t *testing.T, sizes ...int) *victim {
	t.Helper()
	var nodes []*nodetest.Mem
	for _, n := range v.rig.Nodes {
		nodes = append(nodes, n.Clone())
	}
	next := &victim{algebra: v.algebra, random: v.random, files: slices.Clone(v.files), rig: ledgertest.On(t, nodes, v.rig.Options)}
	check(t, next.rig.Open())
	next.store(t, sizes...)
	next.close(t)
	return next
}

// withTurns returns a victim with two data frames in a row, so that in format 2 at least one is rotated.
func withTurns(t *testing.T, version int) *victim {
	t.Helper()
	v := newVictim(t, recipe{format: version, exposed: 1}).goOn(t, largeSize, largeSize)
	rotated := slices.ContainsFunc(v.frames, func(f decoder.Frame) bool { return !slices.IsSorted(f.Roles) })
	if rotated != (version == 2) {
		t.Fatalf("format %d, and rotated is %v", version, rotated)
	}
	return v
}

func TestOneNodeWithEveryKeyLearnsNothing(t *testing.T) {
	t.Parallel()
	b := brief(t, withTurns(t, 2))
	// A node has one role in a frame. If that role's rows are independent in the random
	// rows alone, then uniform random rows make them uniform, whatever the data blocks are.
	for _, role := range b.sets(1, 1) {
		if rank := b.rank(role, b.Random()); rank != b.Alpha()*b.Degree() {
			t.Errorf("the role %v has rank %d in the random rows", role, rank)
		}
	}
	for _, node := range b.sets(1, 1) {
		if l := b.steal(theft{nodes: node, payloadKey: b.Keys.Payload}); l.solved > 0 || l.some != nil {
			t.Errorf("the node %v and the keys give %+v", node, l)
		}
	}
	// Coding promises no more than that, and the thief does use the key.
	small := slices.IndexFunc(b.files, func(f file) bool { return len(f.content) == smallSize })
	if l := b.steal(theft{nodes: lrc.All(2), payloadKey: b.Keys.Payload}); !l.has(nameOf(small), contentOf(small)) {
		t.Errorf("two nodes and the keys give only %q", l.whole)
	}
}

func TestSeedsAreHiddenByUnseededStripes(t *testing.T) {
	t.Parallel()
	b := brief(t, withTurns(t, 2))
	if seeded, err := b.CheckSeeds(); err != nil || seeded == 0 {
		t.Fatalf("%d frames have a seed: %v", seeded, err)
	}
	candidates := keys(b.Keys)
	maps.Copy(candidates, b.seeds())
	recorded := map[string]bool{}
	for _, f := range b.frames {
		if (f.Seed != nil) != (f.Kind == "data") {
			t.Errorf("%v has a seed of %d bytes", f, len(f.Seed))
		}
		for name, candidate := range candidates {
			if b.Gives(candidate, f, 0) != (name == f.Segment) {
				t.Errorf("whether the %s gives the random rows of %v is not as recorded", name, f)
			}
		}
		for _, m := range b.search(f.Payload) {
			if m.secret == nil || !strings.HasPrefix(m.secret.name, "seed") {
				continue
			}
			recorded[m.secret.name] = true
			if f.Seed != nil {
				t.Fatalf("%v has a seed, and holds the %s", f, m.secret.name)
			}
		}
	}
	if len(recorded) != len(b.seeds()) {
		t.Errorf("%d of %d seeds were found in payloads", len(recorded), len(b.seeds()))
	}
}

// Two copies of a volume share every key, so what differs between them comes from none.
func TestNoSeedOrRandomRowRepeats(t *testing.T) {
	t.Parallel()
	r := recipe{format: 2, exposed: 1}
	original := newVictim(t, r)
	victims := []*victim{original, original.goOn(t, largeSize), original.goOn(t, largeSize), newVictim(t, r)}
	places := map[string]string{}
	once := func(value []byte, place string) {
		if other, ok := places[string(value)]; ok && other != place {
			t.Errorf("%s repeats %s", place, other)
		}
		places[string(value)] = place
	}
	for i, v := range victims {
		added := 0
		for _, f := range v.frames {
			if _, inherited := original.nodes[0][f.Segment]; inherited && v != original {
				continue
			}
			if f.Seed != nil {
				once(f.Seed, fmt.Sprintf("the seed of %s of volume %d", f.Segment, i))
				added++
			}
			where := f.String()
			if f.Kind == "keys" {
				where = "the keys" // whose copies are meant to be the same
			}
			for s, codeword := range f.Stripes {
				for row, block := range v.message(codeword)[:v.Random()] {
					for part := range slices.Chunk(block, 32) {
						once(part, fmt.Sprintf("random row %d of stripe %d of %s of volume %d", row, s, where, i))
					}
				}
			}
		}
		if added == 0 {
			t.Errorf("volume %d has no seed of its own", i)
		}
	}
}

func TestBothFormatsStoreCodewordsOfOneCode(t *testing.T) {
	t.Parallel()
	code, err := lrc.New(ledgertest.Default)
	check(t, err)
	a := newAlgebra(code)
	for _, version := range []int{1, 2} {
		v := withTurns(t, version)
		kinds := map[string]bool{}
		for _, f := range v.frames {
			kinds[f.Kind] = true
			for s, codeword := range f.Stripes {
				if !slices.EqualFunc(a.encode(v.message(codeword)), codeword.Rows, bytes.Equal) {
					t.Errorf("format %d: stripe %d of %v is no codeword", version, s, f)
				}
			}
		}
		if v.Format != version || len(kinds) != 4 {
			t.Errorf("format %d: the volume has format %d, and the kinds %v", version, v.Format, kinds)
		}
		tree, err := v.Tree() // which uses no seed
		check(t, err)
		for i, f := range v.files {
			if !bytes.Equal(tree[string(f.name)].Content, f.content) {
				t.Errorf("format %d: file %d decodes to other bytes", version, i)
			}
		}
	}
}

// Seeds are in the map, so a store with no ledger has none.
func TestStoreDecodesWithoutSeeds(t *testing.T) {
	t.Parallel()
	v := withTurns(t, 2)
	for _, lost := range [][]int{nil, {0, 1, 7}} {
		for _, position := range lost {
			v.rig.Nodes[position].SetOffline(true)
		}
		nodes := v.rig.NewFleet()
		store, err := stripe.Open(nodes, stripe.Options{})
		check(t, err)
		read := 0
		for _, f := range v.frames {
			if f.Seed == nil {
				continue
			}
			id, _ := format.ParseSegmentName(f.Segment)
			payload, err := store.ReadFrame(format.Frame{Segment: id, Offset: uint32(f.Offset), Stripes: uint32(len(f.Stripes))})
			if err != nil || !bytes.Equal(payload, f.Payload) {
				t.Errorf("without the nodes %v, %v gives other bytes (%v)", lost, f, err)
			}
			if nodes.Origin(id) != (format.Origin{}) {
				t.Errorf("the store knows the origin of %s", f.Segment)
			}
			read++
		}
		check(t, nodes.Close())
		if read == 0 {
			t.Error("no frame has a seed")
		}
	}
}
