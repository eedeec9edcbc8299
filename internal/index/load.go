package index

import "errors"

var (
	errNotFresh = errors.New("only a fresh index can be loaded")
	errUnsorted = errors.New("the entries to load are not in ascending order")
)

// Load fills a fresh index. What the disk does not take stays in memory. After
// an error the index is only fit to be closed.
func (x *Index) Load(c Cursor) error {
	x.work.Lock()
	defer x.work.Unlock()
	x.mu.Lock()
	fresh := x.fresh && !x.closed
	x.fresh = false
	x.mu.Unlock()
	if !fresh {
		return errNotFresh
	}
	l := loader{index: x, spilled: x.base == nil}
	var last string
	for n := 0; x.life.Err() == nil; n++ {
		e, err := c.Next()
		switch {
		case err != nil:
			return err
		case e == nil:
			l.flush()
			return nil
		case n > 0 && e.Key <= last:
			return errUnsorted
		case e.Value != nil:
			l.entries = append(l.entries, *e)
			l.size += e.size()
		}
		last = e.Key
		if l.size >= tableSize {
			l.flush()
		}
	}
	return errClosed
}

// A loader collects entries into tables, which do not overlap and so need no
// compaction.
type loader struct {
	index   *Index
	entries []Entry
	size    int
	spilled bool // entries go to memory
}

func (l *loader) flush() {
	x, entries := l.index, l.entries
	l.entries, l.size = entries[:0], 0
	if len(entries) == 0 {
		return
	}
	if !l.spilled {
		db := x.base.db
		err := x.store.checkDisk(x.store.dir)
		if err == nil {
			err = db.add(entries, lastLevel)
		}
		if err == nil {
			x.rebase(db.snapshot())
			return
		}
		x.report(err)
		l.spilled = true
	}
	x.Apply(entries)
}

// Rekey copies the live entries into a new database under another key, and
// deletes the old files. Readers go on meanwhile. After an error the index is
// as it was.
func (x *Index) Rekey(key [32]byte) error {
	x.work.Lock()
	defer x.work.Unlock()
	if x.closed {
		return errClosed
	}
	rekeyed := x.store
	rekeyed.key = key
	if x.base != nil {
		if err := x.copyTo(rekeyed); err != nil {
			return x.store.describe(err)
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.store = rekeyed
	return nil
}

// copyTo needs x.work.
func (x *Index) copyTo(s store) error {
	if err := s.checkDisk(s.dir); x.refuses(err) {
		return err
	}
	x.mu.Lock()
	x.missed = newLayer()
	x.mu.Unlock()
	old := x.state()
	defer old.base.release()
	var unreadable error
	err := x.replace(s, func(fresh *Index) error {
		entries := Pages(old, "", "")
		return fresh.Load(CursorFunc(func() (e *Entry, err error) {
			e, unreadable = entries.Next()
			if unreadable != nil {
				return nil, errPebble // not ErrDamaged, which would blame the new index
			}
			return e, nil
		}))
	})
	if unreadable != nil {
		return x.rebuild(s, nil)
	}
	return err
}
