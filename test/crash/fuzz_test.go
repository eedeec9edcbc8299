package crash

import (
	"maps"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
)

// One node's file is overwritten anywhere, or cut short, after a crash. That
// reaches every parser that a mount runs on a node's bytes.
func FuzzOneNodeIsAltered(f *testing.F) {
	for file := range uint8(5) {
		f.Add(file%3, file, uint16(40*file), []byte("lrcfsfrm"), file%2 == 0)
	}
	f.Fuzz(func(t *testing.T, node, file uint8, at uint16, patch []byte, cut bool) {
		w := newWorld(t, three, ledgertest.Nodes(0, three.Nodes), 1)
		defer w.Kill()
		w.must("a file", w.store(1, 0, 100))
		w.must("a checkpoint", w.compact())
		w.must("another file", w.store(2, 0, 100))
		w.Kill()

		altered := w.Nodes[int(node)%len(w.Nodes)]
		files := altered.Files()
		name := slices.Sorted(maps.Keys(files))[int(file)%len(files)]
		content, offset := files[name], int(at)%len(files[name])
		copy(content[offset:], patch)
		if cut {
			content = append(content[:offset], patch...)
		}
		altered.SetFile(name, content)
		w.must("mounting", w.mount())
		w.must("committing", w.commit())
	})
}
