package volume

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

const (
	// reapPause lets removals collect, so that they do not each wake the reaper.
	reapPause = 10 * time.Millisecond
	// The wait after a failure doubles from minRetry up to maxRetry.
	minRetry = 250 * time.Millisecond
	maxRetry = 8 * time.Second
)

// orphanMark is the value of an orphan's key, which says all there is to say.
func orphanMark() []byte { return []byte{1} }

func decodeOrphan(key string) (Ino, error) {
	if ino, rest, ok := splitKey(key); ok && rest == "" {
		return ino, nil
	}
	return 0, malformed("orphan")
}

// loadMarked returns the inodes that have a key with the given prefix.
func loadMarked(r *ledger.Reader, prefix string) (inos []Ino, err error) {
	err = scan(r, prefix, prefix, func(key string, _ []byte) (bool, error) {
		ino, err := decodeOrphan(key)
		inos = append(inos, ino)
		return true, err
	})
	return inos, err
}

// startReaper frees queued orphans in the background until stop is called.
func (v *Volume) startReaper() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		v.reapUntil(ctx.Done())
		v.refs.releaseAll()
		v.reap() // What fails now is found by its key at the next Open.
	}()
	return func() {
		cancel()
		<-done
	}
}

func (v *Volume) reapUntil(stop <-chan struct{}) {
	var retry <-chan time.Time
	var failed []Ino
	wait := minRetry
	for {
		select {
		case <-stop:
			v.refs.enqueue(failed...)
			return
		case <-retry:
			v.refs.enqueue(failed...)
			failed, retry = nil, nil
			wait = min(2*wait, maxRetry)
			continue
		case <-v.refs.queued:
		}
		time.Sleep(reapPause)
		failed = append(failed, v.reap()...)
		if len(failed) == 0 {
			wait = minRetry
		} else if retry == nil {
			retry = time.After(wait)
		}
	}
}

// Reap frees now the files that have been removed and are no longer open.
func (v *Volume) Reap() { v.refs.enqueue(v.reap()...) }

// reap frees the queued orphans, and returns those that it could not.
func (v *Volume) reap() (failed []Ino) {
	v.reaping.Lock()
	defer v.reaping.Unlock()
	for _, ino := range v.refs.dequeue() {
		if v.ledger.ReadOnly() || v.free(ino) != nil {
			failed = append(failed, ino)
		}
	}
	return failed
}

func (v *Volume) free(ino Ino) (err error) {
	for off := int64(0); off < MaxFileSize && err == nil; {
		err = v.update("free", ino, ledger.Need{Frees: true}, func(c *change) (err error) {
			off, err = c.freeStep(ino, off)
			return err
		})
	}
	return err
}

// freeStep frees a bounded part of an orphan that is empty before off, and the
// inode with the last part. It returns where to go on, or MaxFileSize when done.
func (c *change) freeStep(ino Ino, off int64) (next int64, err error) {
	n, err := loadInode(&c.Reader, ino)
	switch {
	case errors.Is(err, refusal(syscall.ESTALE)):
		return MaxFileSize, nil
	case err != nil:
		return 0, err
	case n.Links > 0: // an unnamed file that has since been linked
		return MaxFileSize, nil
	}
	if n.kind() == syscall.S_IFREG {
		next, err = c.punchStep(n, off, n.Size)
		if err != nil || next < n.Size {
			c.edited = append(c.edited, n)
			return next, err
		}
	}
	count, err := loadCounters(&c.Reader)
	if err != nil {
		return 0, err
	}
	count.used--
	c.Put(countersKey, count.encode())
	c.Delete(inodeKey(ino))
	c.Delete(orphanKey(ino))
	return MaxFileSize, c.storeXattrs(n, nil)
}
