package volume

import (
	"encoding/binary"
	"errors"
	"math"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// One transaction frees at most ledger.StepBytes, so a large file is shortened in steps,
// from its end. Each step leaves a sound file, and a mark with the size that is wanted.
// The next Open goes on from a mark, so a crash leaves the truncation whole or absent.

// A shortening is the value of a mark.
type shortening struct {
	size  int64
	ctime Time // of the file; any other change makes the mark void
}

func (s shortening) encode() []byte {
	return appendTime(binary.AppendUvarint(nil, uint64(s.size)), s.ctime, Time{})
}

func decodeShortening(b []byte) (shortening, error) {
	r := wire.NewReader(b)
	s := shortening{int64(readUpTo(r, MaxFileSize)), readTime(r, Time{})}
	if r.Done() != nil {
		return s, malformed("mark of a truncation")
	}
	return s, nil
}

// errTakesSteps refuses a truncation that has to be made by setAttrInSteps.
var errTakesSteps = refusal(syscall.EINPROGRESS)

// BetweenTruncations runs fn, which takes a snapshot, while no file is half truncated.
func (v *Volume) BetweenTruncations(fn func() error) error {
	v.shortening.Lock()
	defer v.shortening.Unlock()
	return fn()
}

func (v *Volume) setAttrInSteps(ino Ino, set AttrChange) (attr Attr, err error) {
	v.shortening.RLock()
	defer v.shortening.RUnlock()
	// Only a change from outside the kernel could make the mark void, and so cause a second round.
	for attr.Size = math.MaxInt64; attr.Size > *set.Size && err == nil; v = v.If(nil) {
		if _, err = v.setAttr(ino, set, true); err == nil {
			err = v.shorten(ino)
		}
		if err == nil {
			attr, err = v.Stat(ino)
		}
	}
	return attr, err
}

// truncate sets the size of n, or else takes one step towards it.
func (c *change) truncate(n *inode, size int64) error {
	if err := n.checkRegular(); err != nil {
		return err
	}
	switch {
	case size < 0:
		return refusal(syscall.EINVAL)
	case size > MaxFileSize:
		return refusal(syscall.EFBIG)
	}
	next := size
	if n.Blocks > stepBlocks {
		var err error
		if next, err = c.LastData(n.Ino.object(), size, n.Size); err != nil {
			return err
		}
	}
	if next != size && !c.inSteps {
		return errTakesSteps
	}
	// Nothing is stored past the end of a file, so growing it shows zeros.
	err := c.punch(n, next, n.Size)
	n.Size = next
	c.touch(n)
	if next != size {
		c.Put(shorteningKey(n.Ino), shortening{size, n.Ctime}.encode())
	}
	return err
}

// shorten takes the further steps of a truncation, if a file is marked for any.
func (v *Volume) shorten(ino Ino) (err error) {
	for more := true; more && err == nil; {
		err = v.If(nil).update("truncate", ino, ledger.Need{Frees: true}, func(c *change) (err error) {
			more, err = c.shortenStep(ino)
			return err
		})
	}
	return err
}

func (c *change) shortenStep(ino Ino) (more bool, err error) {
	mark, err := c.Get(shorteningKey(ino))
	if mark == nil {
		return false, err
	}
	c.Delete(shorteningKey(ino))
	want, err := decodeShortening(mark)
	if err != nil {
		return false, err
	}
	n, err := loadInode(&c.Reader, ino)
	if errors.Is(err, refusal(syscall.ESTALE)) || err == nil && n.Ctime != want.ctime {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	c.now, c.inSteps = n.Ctime, true // the steps are one change
	mtime := n.Mtime
	err = c.truncate(n, want.size)
	n.Mtime, c.edited = mtime, append(c.edited, n)
	return n.Size != want.size, err
}
