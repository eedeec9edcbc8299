package thief

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/test/decoder"
)

const (
	largeSize = 270_000 // too much to go with a commit, so it gets a data frame
	smallSize = 200
)

type recipe struct {
	format, exposed int
	passphrase      string
}

type file struct{ name, content []byte }

// A victim is a closed volume of the default shape, and the truth about it.
type victim struct {
	*decoder.Volume
	*algebra
	rig    *ledgertest.Rig
	random *rand.ChaCha8
	files  []file // the small one is last
	nodes  []decoder.Node
	frames []decoder.Frame
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newVictim stores files in a data frame and in the journal, and names in a checkpoint and in commits.
func newVictim(t *testing.T, r recipe) *victim {
	t.Helper()
	layout := ledgertest.Default
	layout.ExposedNodes = r.exposed
	code, err := lrc.New(layout)
	check(t, err)
	v := &victim{algebra: newAlgebra(code), random: rand.NewChaCha8([32]byte{1})}
	v.rig = ledgertest.On(t, ledgertest.Nodes(0, layout.Nodes), ledger.Options{Manual: true})
	v.rig.Format = r.format
	if r.passphrase != "" {
		v.rig.Passphrase = []byte(r.passphrase)
	}
	v.rig.Create(layout)
	check(t, volume.Format(v.rig.Ledger, 0, 0))
	v.store(t, largeSize, 5000)
	check(t, v.rig.Ledger.Compact(context.Background(), nil))
	v.store(t, smallSize)
	v.close(t)
	return v
}

// store commits one file of each size. Names and contents are random, so that a guess is right only by chance.
func (v *victim) store(t *testing.T, sizes ...int) {
	t.Helper()
	tree, err := volume.Open(v.rig.Ledger, zerolog.Nop())
	check(t, err)
	defer tree.Close()
	for _, size := range sizes {
		f := file{make([]byte, 40), make([]byte, size)}
		_, _ = v.random.Read(f.name) // it cannot fail
		_, _ = v.random.Read(f.content)
		for i, b := range f.name {
			if b == 0 || b == '/' {
				f.name[i]++
			}
		}
		attr, err := tree.Create(volume.Root, string(f.name), volume.Spec{Mode: syscall.S_IFREG | 0o644})
		check(t, err)
		_, err = tree.Write(volume.Target{Ino: attr.Ino}, f.content)
		check(t, err)
		check(t, tree.Sync())
		v.files = append(v.files, f)
	}
}

// close closes the volume and decodes it.
func (v *victim) close(t *testing.T) {
	t.Helper()
	v.rig.Close()
	v.nodes = nil
	for _, n := range v.rig.Nodes {
		v.nodes = append(v.nodes, n.Files())
	}
	var err error
	v.Volume, err = decoder.Open(v.nodes, string(v.rig.Passphrase))
	check(t, err)
	v.frames, err = v.Frames()
	check(t, err)
}

// message returns a stripe's random rows and data blocks.
func (v *victim) message(s decoder.Stripe) (blocks [][]byte) {
	for _, row := range v.RandomRows() {
		blocks = append(blocks, s.Rows[row])
	}
	return append(blocks, s.Data...)
}

// keys returns the distinct keys by name.
func keys(k decoder.Keys) map[string][]byte {
	all := map[string][]byte{"secret": k.Secret, "header key": k.Header, "data key": k.Data, "index key": k.Index}
	if !bytes.Equal(k.Payload, k.Header) {
		all["payload key"] = k.Payload
	}
	for name, key := range all {
		if key == nil {
			delete(all, name)
		}
	}
	return all
}

// seeds returns the seeds by segment.
func (v *victim) seeds() map[string][]byte {
	all := map[string][]byte{}
	for _, f := range v.frames {
		if f.Seed != nil {
			all[f.Segment] = f.Seed
		}
	}
	return all
}

func nameOf(file int) string    { return fmt.Sprint("name ", file) }
func contentOf(file int) string { return fmt.Sprint("content ", file) }

// sets returns all the sets of nodes with a size in the range.
func (v *victim) sets(least, most int) (sets []lrc.Set) {
	for s := range lrc.All(len(v.nodes)) + 1 {
		sets = append(sets, s)
	}
	return slices.DeleteFunc(sets, func(s lrc.Set) bool { return s.Len() < least || s.Len() > most })
}
