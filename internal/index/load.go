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
	var table []Entry
	size, toDisk := 0, x.base != nil
	var last string
	for n := 0; x.life.Err() == nil; n++ {
		e, err := c.Next()
		switch {
		case err != nil:
			return err
		case e == nil:
			x.loadTable(table, toDisk)
			return nil
		case n > 0 && e.Key <= last:
			return errUnsorted
		case e.Value != nil:
			table = append(table, *e)
			size += e.size()
		}
		last = e.Key
		if size >= tableSize {
			toDisk = x.loadTable(table, toDisk)
			table, size = table[:0], 0
		}
	}
	return errClosed
}

// loadTable stores entries that overlap no others, and so need no compaction. It
// reports whether the disk took them; if not, they go to memory. It needs x.work.
func (x *Index) loadTable(entries []Entry, toDisk bool) bool {
	if len(entries) == 0 {
		return toDisk
	}
	if toDisk {
		err := x.store.checkDisk(x.store.dir)
		if err == nil {
			err = x.base.db.add(entries, lastLevel)
		}
		if err == nil {
			x.rebase(x.base.db.snapshot())
			return true
		}
		x.report(err)
	}
	x.Apply(entries)
	return false
}

// Rekey copies the live entries into a new database under another key, and
// deletes the old files. Readers and writers go on meanwhile. After an error the
// index is as it was.
func (x *Index) Rekey(key [32]byte) error {
	x.work.Lock()
	defer x.work.Unlock()
	if x.closed {
		return errClosed
	}
	if x.store.key == key {
		return nil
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

// maxMissed bounds the changes that wait in memory for a copy of the index.
const maxMissed = 64 << 20

// keepUp stands in for writeBack, which would hold up writers while x.work is taken.
func (x *Index) keepUp() {
	x.mu.RLock()
	due := x.active.size >= writeSize && x.missed.size < maxMissed
	x.mu.RUnlock()
	if due && x.trouble == nil {
		_ = x.flush(writeSize) // writeBack will meet a failure again
	}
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
		entries, copied := Pages(old, "", ""), 0
		return fresh.Load(CursorFunc(func() (e *Entry, err error) {
			if copied++; copied%1024 == 0 {
				x.keepUp()
			}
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
