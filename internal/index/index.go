// Package index is an ordered map from keys to values, kept encrypted in Badger
// behind a write-back layer in memory. It is only a cache of the journal, so it
// is thrown away whenever there is any doubt about it.
//
// A reader sees three layers, each hiding the next: the active one, which takes
// changes; a frozen one, while that is being written out; and a snapshot of
// Badger from before that writing began.
package index

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/rs/zerolog"
)

var errClosed = errors.New("the index is closed")

// Entry is a change to one key. A nil Value deletes it; other values have from
// one byte to 900 KiB. A slice that has passed to or from the index must not be
// changed.
type Entry struct {
	Key   string
	Value []byte
}

// Options says where and how an index is kept.
type Options struct {
	// Dir gets a subdirectory for the index. If it is empty, nothing is stored.
	Dir string
	Key [32]byte
	Log zerolog.Logger
}

// Index is safe for concurrent use.
type Index struct {
	log zerolog.Logger

	// work is held by whoever writes to Badger or replaces it.
	work  sync.Mutex
	store store

	mu       sync.RWMutex // never held across a call that may wait for the disk
	progress sync.Cond    // tells Wait to look again
	active   *layer
	stable   *layer    // a clone of active that views share, until the next change
	frozen   *layer    // nil unless it is on its way to Badger
	base     *snapshot // nil if there is no Badger
	writing  bool      // entries leave memory for Badger
	fresh    bool      // nothing has been stored yet
	closed   bool

	trouble atomic.Pointer[error] // from the last attempt to write
	lost    atomic.Bool           // a read has failed
	wake    chan struct{}
	stop    chan struct{}
}

// Open keeps the contents that it finds only if they were closed with the same
// stamp and key, and are unchanged since. Otherwise the index starts empty, and
// fresh is true.
func Open(o Options, stamp []byte) (x *Index, fresh bool, err error) {
	return open(store{dir: o.Dir, key: o.Key, log: o.Log, checkRoom: checkRoom}, stamp)
}

func open(s store, stamp []byte) (*Index, bool, error) {
	x := &Index{
		log: s.log, store: s, active: newLayer(), fresh: true,
		wake: make(chan struct{}, 1), stop: make(chan struct{}),
	}
	x.progress.L, x.store.lost = &x.mu, &x.lost
	if s.dir == "" {
		return x, true, nil
	}
	db, fresh, err := x.store.open(stamp)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		x.log.Warn().Err(err).Msg("keeping the index in memory until the next mount")
		return x, true, nil
	}
	if err != nil {
		return nil, false, fmt.Errorf("open the index in %q: %w", s.dir, err)
	}
	x.base, x.writing, x.fresh = db.snapshot(), true, fresh
	go x.writeBack()
	return x, fresh, nil
}

// Get returns the value of a key, or nil if it is absent.
func (x *Index) Get(key string) ([]byte, error) {
	x.mu.RLock()
	value, found := lookUp(key, x.active, x.frozen)
	base, closed := x.base, x.closed
	if found || base == nil {
		x.mu.RUnlock()
		if closed {
			return nil, errClosed
		}
		return value, nil
	}
	base.retain()
	x.mu.RUnlock()
	defer base.release()
	return base.get(key)
}

// Scan is View.Scan on the index as it is now. fn may call the index.
func (x *Index) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	v := x.View()
	defer v.Close()
	return v.Scan(prefix, from, fn)
}

// Apply makes a batch of changes, in order. Readers see all of it or none. It
// never waits for the disk: callers bound the memory that it takes by Wait.
func (x *Index) Apply(batch []Entry) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.stable, x.fresh = nil, false
	for _, e := range batch {
		if e.Value == nil && x.base == nil {
			x.active.remove(e.Key) // there is nothing below to hide
		} else {
			x.active.set(e)
		}
	}
	if x.active.size >= writeSize {
		select {
		case x.wake <- struct{}{}:
		default:
		}
	}
}

// Wait returns once the changes held in memory are within their bound, or
// waiting would not help.
func (x *Index) Wait() {
	x.mu.Lock()
	defer x.mu.Unlock()
	for x.writing && x.active.size >= waitSize && x.Err() == nil {
		x.progress.Wait()
	}
}

// Err says why the index can take no more, if so. While its disk is low the
// error matches syscall.ENOSPC, and it ends by itself once there is room.
func (x *Index) Err() error {
	if x.lost.Load() {
		return errUnreadable
	}
	if err := x.trouble.Load(); err != nil {
		return *err
	}
	return nil
}

// Close ends the index, and marks it as clean for an Open with the same stamp.
// With a nil stamp, a view still open, or no room to finish, it leaves no mark.
func (x *Index) Close(stamp []byte) error {
	x.work.Lock()
	defer x.work.Unlock()
	if x.closed {
		return nil
	}
	close(x.stop)
	keep := stamp != nil && x.writing
	var err error
	if keep {
		err = x.flushAll()
	}

	x.mu.Lock()
	base := x.base
	x.active, x.stable, x.frozen, x.base = newLayer(), nil, nil, nil
	x.writing, x.closed = false, true
	x.progress.Broadcast()
	x.mu.Unlock()

	switch {
	case base == nil:
	case keep && err == nil:
		err = x.store.seal(base, stamp)
	default:
		base.discard()
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, errGone) || errors.Is(err, errInUse) {
		x.log.Warn().Err(err).Msg("the next mount will rebuild the index")
		return nil
	}
	return x.store.describe(err)
}
