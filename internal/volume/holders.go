package volume

import "math"

// holdersPerPage is that of neighbouring inodes, which tend to be held together.
const holdersPerPage = 32

// holders counts the references to each inode. The kernel may hold every inode of the
// volume, so a count takes a byte unless it is large.
type holders struct {
	pages map[Ino][holdersPerPage]uint8
	large map[Ino]uint64
}

func newHolders() holders { return holders{map[Ino][holdersPerPage]uint8{}, map[Ino]uint64{}} }

func (h holders) of(ino Ino) uint64 {
	if count := h.pages[ino/holdersPerPage][ino%holdersPerPage]; count < math.MaxUint8 {
		return uint64(count)
	}
	return h.large[ino]
}

func (h holders) set(ino Ino, count uint64) {
	page := h.pages[ino/holdersPerPage]
	if page[ino%holdersPerPage] == math.MaxUint8 {
		delete(h.large, ino)
	}
	if count >= math.MaxUint8 {
		h.large[ino] = count
	}
	page[ino%holdersPerPage] = uint8(min(count, math.MaxUint8))
	if page == [holdersPerPage]uint8{} {
		delete(h.pages, ino/holdersPerPage)
	} else {
		h.pages[ino/holdersPerPage] = page
	}
}

// all yields the inodes that are held.
func (h holders) all(yield func(Ino) bool) {
	for number, page := range h.pages {
		for i, count := range page {
			if count > 0 && !yield(number*holdersPerPage+Ino(i)) {
				return
			}
		}
	}
}
