package ledger_test

import (
	"bytes"
	"strconv"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

const (
	imageSize = 4 << 20
	pages     = imageSize / ledger.PageSize
)

// age writes an image as object 0, and then overwrites so many of its pages in random order.
func (s *shelf) age(overwritten int) {
	s.must(s.write(0, 0, s.noise), s.write(0, len(s.noise), s.noise), s.Ledger.Sync())
	s.overwrite(0, overwritten)
}

func (s *shelf) overwrite(object uint64, count int) {
	for i, page := range s.Rand.Perm(pages)[:count] {
		s.must(s.write(object, page*ledger.PageSize, s.noise[page:][:ledger.PageSize]))
		if i%100 == 0 { // so that no frame holds much of a chunk
			s.must(s.Ledger.Sync())
		}
	}
	s.must(s.Ledger.Sync())
}

// clone shares a part of the image with another object.
func (s *shelf) clone(off int, to uint64, at, size int) {
	s.model(to, at, s.objects[0][off:][:size])
	s.must(s.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		_, err := tx.Clone(ledger.Live, 0, int64(off), to, int64(at), int64(size))
		return err
	}))
}

func (s *shelf) wantInOrder(objects ...uint64) {
	s.t.Helper()
	for _, object := range objects {
		breaks, err := s.Ledger.BreaksIn(object, imageSize>>20)
		if err != nil || breaks > 8 {
			s.t.Errorf("object %d has %d breaks: %v", object, breaks, err)
		}
	}
}

func TestAgedFileIsPutInOrder(t *testing.T) {
	for name, c := range map[string]struct {
		overwritten int
		tidy        func(*shelf) error
	}{
		"when asked":      {pages, func(s *shelf) error { return s.Ledger.Compact(s.t.Context(), nil) }},
		"when idle":       {pages, func(s *shelf) error { return s.Ledger.Maintain(s.t.Context(), true) }},
		"partly, if idle": {pages / 5, func(s *shelf) error { return s.Ledger.Maintain(s.t.Context(), true) }},
		"with a new index": {pages, func(s *shelf) error {
			s.Crash()
			return s.Ledger.Compact(s.t.Context(), nil)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShelf(t, 0)
			s.age(c.overwritten)
			s.must(c.tidy(s))
			s.wantInOrder(0)
			s.settle(imageSize)
		})
	}
}

func TestReorderingKeepsSharedBytesShared(t *testing.T) {
	s := newShelf(t, 0)
	s.age(pages)
	s.clone(0, 1, 0, imageSize)
	s.must(s.Ledger.CreateSnapshot("s"))
	frozen := bytes.Clone(s.objects[0])
	s.overwrite(0, 1)
	s.must(s.Ledger.Compact(t.Context(), nil))
	s.wantInOrder(0, 1)
	s.must(s.compare(s.Ledger.Snapshots()[0].ID, 0, 0, frozen))
	s.settle(imageSize)
}

func TestReorderingACopyDoesNotScatterItsOriginal(t *testing.T) {
	s := newShelf(t, 0)
	s.age(0)
	s.clone(0, 1, 0, imageSize)
	s.overwrite(1, pages/5)
	s.must(s.Ledger.Compact(t.Context(), nil))
	s.wantInOrder(0)
	s.settle(imageSize * 6 / 5)
}

func TestFilesThatShareBytesInOtherOrdersComeToRest(t *testing.T) {
	s := newShelf(t, 0)
	s.age(pages)
	for at, page := range s.Rand.Perm(pages) {
		s.clone(page*ledger.PageSize, 1, at*ledger.PageSize, ledger.PageSize)
	}
	s.settle(imageSize)
}

func TestReorderingLeavesTheLastRoomToWriters(t *testing.T) {
	s := newShelf(t, 4<<20)
	s.age(pages / 10)
	s.must(s.write(1, 0, make([]byte, s.Ledger.Space().Free-1<<20)), s.Ledger.Sync())
	free := s.Ledger.Space().Free
	s.must(s.Ledger.Maintain(t.Context(), true))
	if now := s.Ledger.Space().Free; now < free-100<<10 {
		t.Errorf("the free space went from %d to %d", free, now)
	}
	s.verify()
}

func TestReorderingSmallClonesDoesNotCutTheirSource(t *testing.T) {
	for _, size := range []int{16, ledger.PageSize} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			s := newShelf(t, 0)
			s.age(0)
			for at, place := range s.Rand.Perm(imageSize / size)[:pages] {
				s.clone(place*size, 1, at*ledger.PageSize, size)
			}
			s.settle(imageSize)
			s.wantInOrder(0)
		})
	}
}
