package volume

import (
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

const (
	piece    = 1 << 20
	hugeSize = 3*ledger.StepBytes + 5*piece
)

// huge makes a file that takes several steps to free, from copies of a MiB. It has a long
// hole before its last piece, and another after that.
func (f *fixture) huge() Ino {
	src, ino := f.file(Root, "src", randomBytes(piece)), f.file(Root, "huge", nil)
	for off := int64(0); off < hugeSize; off += piece {
		must(f.Copy(Target{Ino: ino, Offset: off}, src, 0, piece))(f.tb)
	}
	must(f.Copy(Target{Ino: ino, Offset: 1 << 45}, src, 0, piece))(f.tb)
	must(f.SetAttr(ino, AttrChange{Size: new(int64(1 << 48))}))(f.tb)
	return ino
}

// beginTruncation takes the first steps towards 10 bytes.
func (f *fixture) beginTruncation(ino Ino) {
	for range 2 {
		before := f.stat(ino).Blocks
		check(f.tb, f.update("test", ino, ledger.Need{Frees: true}, func(c *change) error {
			c.inSteps = true
			return c.truncate(must(c.edit(ino))(f.tb), 10)
		}))
		if freed := before - f.stat(ino).Blocks; freed == 0 || freed > stepBlocks {
			f.tb.Fatalf("one step freed %d blocks", freed)
		}
	}
}

func TestHugeFileIsTruncatedWhole(t *testing.T) {
	f := newFixture(t)
	ino, when := f.huge(), Time{Sec: 7}
	attr := must(f.SetAttr(ino, AttrChange{Size: new(int64(10)), Mtime: &when}))(t)
	equal(t, "the blocks", attr.Blocks, 1)
	equal(t, "the mtime", attr.Mtime, when)
	f.wantContent(ino, randomBytes(piece)[:10])
}

func TestTruncationEndsAfterACrash(t *testing.T) {
	f := newFixture(t)
	ino := f.huge()
	f.beginTruncation(ino)
	check(t, f.Sync())
	f.crash()
	equal(t, "the blocks", f.stat(ino).Blocks, 1)
	f.wantContent(ino, randomBytes(piece)[:10])
}

// Release 1 knows no mark, and may write to the file.
func TestLaterChangeMakesAMarkVoid(t *testing.T) {
	f := newFixture(t)
	ino := f.huge()
	f.beginTruncation(ino)
	must(f.Write(Target{Ino: ino, Offset: 100}, []byte("kept")))(t)
	size := f.stat(ino).Size
	f.reopen()
	equal(t, "the size", f.stat(ino).Size, size)
}

func TestHugeHoleIsMadeWhole(t *testing.T) {
	for _, how := range []Allocation{{Zero: true, KeepSize: true}, {Zero: true}} {
		f := newFixture(t)
		ino := f.huge()
		const count = hugeSize + 1<<30
		equal(t, "the bytes", must(f.Allocate(Target{Ino: ino, Offset: piece}, count, how))(t).Bytes, count)
		equal(t, "the blocks", f.stat(ino).Blocks, 2*piece/BlockSize)
	}
}

func TestHugeCopyAndSeekGoToTheirEnds(t *testing.T) {
	f := newFixture(t)
	src, ino := f.huge(), f.file(Root, "copy", nil)
	const copies = maxSeek/hugeSize + 1
	for i := range int64(copies) {
		equal(t, "the bytes copied", must(f.Copy(Target{Ino: ino, Offset: i * hugeSize}, src, 0, hugeSize))(t).Bytes, hugeSize)
	}
	must(f.SetAttr(ino, AttrChange{Size: new(int64(1 << 40))}))(t)
	equal(t, "the first hole", must(f.Seek(ino, 1, false))(t), copies*hugeSize)
}

func TestHoldersCountPastAByte(t *testing.T) {
	h := newHolders()
	for _, count := range []uint64{1, 254, 255, 1 << 40, 254, 0} {
		h.set(40, count)
		h.set(41, count/2)
		equal(t, "the count", h.of(40), count)
		equal(t, "its neighbour's", h.of(41), count/2)
	}
	equal(t, "what is left", len(h.pages)+len(h.large), 0)
}
