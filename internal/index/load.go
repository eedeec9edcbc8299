package index

import (
	"errors"
	"syscall"
)

var (
	errNotFresh = errors.New("only a fresh index can be loaded")
	errUnsorted = errors.New("the entries to load are not in ascending order")
)

// Load fills a fresh index with the batches that next returns, until an empty
// one. Keys must ascend throughout. What the disk has no room for stays in
// memory. After an error the index is only fit to be closed.
func (x *Index) Load(next func() ([]Entry, error)) error {
	x.work.Lock()
	defer x.work.Unlock()
	x.mu.Lock()
	fresh := x.fresh && !x.closed
	x.fresh = false
	x.mu.Unlock()
	if !fresh {
		return errNotFresh
	}
	source := &batches{next: next}
	if x.writing && source.peek() != nil {
		if err := x.loadStored(source); err != nil {
			return err
		}
	}
	for source.peek() != nil {
		x.Apply(source.batch)
		source.batch = nil
	}
	return source.err
}

// loadStored moves entries to disk for as long as there is room.
func (x *Index) loadStored(source *batches) error {
	b, err := newBuilder(x.store)
	if errors.Is(err, syscall.ENOSPC) {
		return nil
	}
	if err != nil {
		return x.store.describe(err)
	}
	for e := source.peek(); e != nil; e = source.peek() {
		if e.Value != nil {
			if err = b.add(*e); err != nil {
				break
			}
		}
		source.batch = source.batch[1:]
	}
	if errors.Is(err, syscall.ENOSPC) {
		x.report(err)
		err = nil
	}
	return x.adopt(b, err)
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
	if !x.writing {
		return nil // nothing is on the disk
	}
	rekeyed := x.store
	rekeyed.key = key
	b, err := newBuilder(rekeyed)
	if err != nil {
		return x.store.describe(err)
	}
	scanErr := x.Scan("", "", func(key string, value []byte) bool {
		err = b.add(Entry{key, value})
		return err == nil
	})
	if err := x.adopt(b, errors.Join(err, scanErr)); err != nil {
		return err
	}
	x.store = rekeyed
	return nil
}

// adopt replaces the database with what b has built, unless filling it failed.
func (x *Index) adopt(b *builder, failure error) error {
	db, err := b.finish(failure)
	if err != nil {
		return x.store.describe(err)
	}
	x.rebase(db.snapshot()).discard()
	return nil
}

// batches steps through the entries to load, and checks their order.
type batches struct {
	next    func() ([]Entry, error) // nil after the last batch
	batch   []Entry
	last    string
	started bool
	err     error
}

// peek returns the first entry of the batch, or nil at the end or after an error.
func (b *batches) peek() *Entry {
	if len(b.batch) == 0 && b.next != nil {
		b.fetch()
	}
	if len(b.batch) == 0 {
		return nil
	}
	return &b.batch[0]
}

func (b *batches) fetch() {
	b.batch, b.err = b.next()
	for _, e := range b.batch {
		if b.err == nil && b.started && e.Key <= b.last {
			b.err = errUnsorted
		}
		b.last, b.started = e.Key, true
	}
	if b.err != nil || len(b.batch) == 0 {
		b.batch, b.next = nil, nil
	}
}
