package volume

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
)

// shadow is a file and the bytes that it should hold.
type shadow struct {
	ino  Ino
	want []byte
}

func (s *shadow) grow(size int64) {
	s.want = append(s.want, make([]byte, max(int(size)-len(s.want), 0))...)
}

func (s *shadow) put(off int64, data []byte) {
	if len(data) > 0 {
		s.grow(off + int64(len(data)))
		copy(s.want[off:], data)
	}
}

// mutate changes s in one random way.
func (s *shadow) mutate(f *fixture, r *rand.Rand, other *shadow) {
	off, count := r.Int64N(12*BlockSize), 1+r.Int64N(5*BlockSize)
	if r.IntN(3) == 0 {
		off, count = off&^(BlockSize-1), count&^(BlockSize-1)+BlockSize
	}
	to := Target{Ino: s.ino, Offset: off}
	switch r.IntN(5) {
	case 0, 1:
		data := randomBytes(int(count))
		equal(f.tb, "bytes written", must(f.Write(to, data))(f.tb).Bytes, count)
		s.put(off, data)
	case 2:
		must(f.SetAttr(s.ino, AttrChange{Size: &off}))(f.tb)
		s.grow(off)
		s.want = s.want[:off]
	case 3:
		how := Allocation{Zero: r.IntN(3) > 0, KeepSize: r.IntN(2) > 0}
		must(f.Allocate(to, count, how))(f.tb)
		if !how.KeepSize {
			s.grow(off + count)
		}
		if size := int64(len(s.want)); how.Zero {
			clear(s.want[min(off, size):min(off+count, size)])
		}
	case 4:
		from := r.IntN(len(other.want) + 1)
		data := slices.Clone(other.want[from:min(from+int(count), len(other.want))])
		equal(f.tb, "bytes copied", must(f.Copy(to, other.ino, int64(from), count))(f.tb).Bytes, int64(len(data)))
		s.put(off, data)
	}
}

func TestContentsFollowEveryChange(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f, r := newFixture(t), rand.New(rand.NewPCG(seed, 0))
			a, b := &shadow{ino: f.file(Root, "a", nil)}, &shadow{ino: f.file(Root, "b", nil)}
			for range 150 {
				a, b = b, a
				a.mutate(f, r, b)
				switch r.IntN(50) {
				case 0:
					f.reopen()
				case 1:
					check(t, f.Sync())
					f.crash()
				case 2, 3, 4:
					check(t, f.Sync())
				}
				f.wantContent(a.ino, a.want)
				f.wantContent(b.ino, b.want)
			}
			check(t, f.Unlink(Root, "a"))
		})
	}
}

func TestLargestFile(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", []byte("abc"))
	last := Target{Ino: ino, Offset: MaxFileSize - 1}
	equal(t, "bytes written", must(f.Write(last, []byte("xy")))(t).Bytes, 1)
	equal(t, "bytes copied", must(f.Copy(last, ino, 0, 3))(t).Bytes, 1)
	equal(t, "the next data", must(f.Seek(ino, BlockSize, true))(t), MaxFileSize-BlockSize)
	for _, off := range []int64{MaxFileSize, math.MaxInt64} {
		to := Target{Ino: ino, Offset: off}
		wantError(t, failure(f.Write(to, []byte("x"))), syscall.EFBIG)
		wantError(t, failure(f.Copy(to, ino, 0, 1)), syscall.EFBIG)
		wantError(t, failure(f.Allocate(to, math.MaxInt64, Allocation{})), syscall.EFBIG)
		must(f.Allocate(to, math.MaxInt64, Allocation{Zero: true, KeepSize: true}))(t)
		equal(t, "bytes read", must(f.Read(ino, off, make([]byte, 10)))(t), 0)
	}
	wantError(t, failure(f.SetAttr(ino, AttrChange{Size: new(int64(MaxFileSize + 1))})), syscall.EFBIG)
	f.reopen()
	equal(t, "the size", f.stat(ino).Size, MaxFileSize)
	equal(t, "the block count", f.stat(ino).Blocks, 2)
}

func TestCopyRefusesOverlap(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", []byte("abcdef"))
	wantError(t, failure(f.Copy(Target{Ino: ino, Offset: 2}, ino, 0, 3)), syscall.EINVAL)
	must(f.Copy(Target{Ino: ino, Offset: 3}, ino, 0, 3))(t)
	f.wantContent(ino, []byte("abcabc"))
}

func TestOnlyChangesMoveTimes(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", []byte("abc"))
	before := must(f.SetAttr(ino, AttrChange{Atime: &Time{Sec: math.MinInt64}, Mtime: &Time{Sec: math.MaxInt64}}))(t)
	f.wantContent(ino, []byte("abc"))
	must(f.Write(Target{Ino: ino, Offset: 100}, nil))(t)
	f.reopen()
	equal(t, "the attributes", f.stat(ino), before)

	must(f.Write(Target{Ino: ino}, []byte("x")))(t)
	if after := f.stat(ino); after.Atime != before.Atime || after.Ctime == before.Ctime || after.Mtime != after.Ctime {
		t.Errorf("a write changed %+v to %+v", before, after)
	}
}
