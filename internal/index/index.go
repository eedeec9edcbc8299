// Package index is an ordered map from keys to values, kept encrypted in Pebble
// behind a write-back layer in memory. It is only a cache of the journal. Every
// byte is authenticated as it is read, and a call that meets damage rebuilds the
// index from its Source and then goes on.
//
// A reader sees three layers, each hiding the next: the active one, which takes
// changes; a frozen one, while that is being written out; and a snapshot of
// Pebble from before that writing began.
package index

import (
	"bytes"
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

var errClosed = errors.New("the index is closed")

// Entry is a change to one key. A nil Value deletes it; other values are not
// empty. A slice that has passed to or from the index must not be changed.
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
	// Earlier, unless nil, reports whether contents with another stamp will do.
	Earlier func(stamp []byte) bool
}

// Index is safe for concurrent use.
type Index struct {
	log  zerolog.Logger
	life context.Context // ends with Close, and stops a rebuild
	end  context.CancelFunc
	wake chan struct{}

	// work is held by whoever writes to the database or replaces it, and is taken
	// before mu.
	work      sync.Mutex
	leftovers []string // paths for Prune
	warned    uint64   // the last generation whose damage was logged, plus one

	mu       sync.RWMutex // never held across a call that may wait for the disk
	progress sync.Cond    // tells Wait to look again
	active   *layer
	stable   *layer // a clone of active that views share, until the next change
	missed   *layer // the changes since a rebuild began; nil without one
	source   Source // of the present state
	stamp    []byte // names it; nil if it is not to be saved
	unsaved  int    // batches since the last state that was
	version  uint64 // counts batches
	fresh    bool   // nothing has been stored yet

	// These change under both locks, so either is enough to read them.
	store      store
	frozen     *layer    // nil unless it is on its way to the database
	frozenAt   []byte    // its stamp
	base       *snapshot // nil if there is no database
	generation uint64    // counts the times that the contents were replaced
	invalid    error     // why nothing may be read
	trouble    error     // why the disk takes nothing
	hadRoom    bool      // there has been a time without trouble
	closed     bool

	rebuilds      atomic.Uint64
	failedRebuild atomic.Pointer[error]
}

// Open uses the contents that it finds only if they were saved with the same
// stamp and key. Otherwise the index starts empty, and fresh is true. Open
// deletes nothing, and needs no disk: what that does not take stays in memory.
func Open(o Options, stamp []byte) (x *Index, fresh bool, err error) {
	return open(store{dir: o.Dir, key: o.Key, log: o.Log, checkDisk: checkDisk, earlier: o.Earlier}, stamp)
}

func open(s store, stamp []byte) (*Index, bool, error) {
	if s.dir == "" {
		return start(context.Background(), s, nil, true), true, nil
	}
	trouble := hostfs.MakeDir(s.dir)
	if trouble == nil {
		trouble = s.checkDisk(s.dir)
	}
	db, leftovers := s.find(func(saved []byte) bool { return bytes.Equal(saved, stamp) || s.earlier != nil && s.earlier(saved) })
	fresh := db == nil
	if fresh {
		var err error
		if db, err = s.create(); err != nil {
			return nil, false, s.describe(err)
		}
	}
	x := start(context.Background(), s, db, fresh)
	x.work.Lock()
	defer x.work.Unlock()
	x.leftovers = leftovers
	x.report(trouble)
	return x, fresh, nil
}

func start(ctx context.Context, s store, db *database, fresh bool) *Index {
	x := &Index{log: s.log, store: s, active: newLayer(), base: db.snapshot(), fresh: fresh, wake: make(chan struct{}, 1)}
	x.life, x.end = context.WithCancel(ctx)
	x.progress.L = &x.mu
	if db != nil {
		go x.writeBack()
	}
	return x
}

// Prune deletes the other indexes that Open found. Call it once this one is
// known to be good.
func (x *Index) Prune() {
	x.work.Lock()
	defer x.work.Unlock()
	for _, path := range x.leftovers {
		removeAll(path, x.log)
	}
	x.leftovers = nil
}

// Get returns the value of a key, or nil if it is absent.
func (x *Index) Get(key string) ([]byte, error) {
	for failures := 1; ; failures++ {
		value, generation, err := x.get(key)
		if !errors.Is(err, ErrDamaged) {
			return value, err
		}
		if err := x.heal(generation, err, failures); err != nil {
			return nil, unanswerable(err)
		}
	}
}

// get does without a view, which would make the next change copy tree nodes.
func (x *Index) get(key string) (value []byte, generation uint64, err error) {
	x.mu.RLock()
	value, found := lookUp(key, x.active, x.frozen)
	base, generation, err := x.base, x.generation, x.invalid
	if found || err != nil {
		x.mu.RUnlock()
		return value, generation, err
	}
	base.retain()
	x.mu.RUnlock()
	defer base.release()
	value, err = base.get(key)
	return value, generation, err
}

// Scan is View.Scan on the index as it is now. fn may call the index.
func (x *Index) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	v := x.View()
	defer v.Close()
	return v.Scan(prefix, from, fn)
}

// Apply is Advance to a state that has no source, and so cannot be rebuilt.
func (x *Index) Apply(batch []Entry) { x.Advance(batch, nil, nil) }

// Advance makes a batch of changes, in order, and gives the source and the stamp of
// the state that results. Readers see all of the batch or none. It never waits for
// the disk: callers bound the memory that it takes by Wait.
func (x *Index) Advance(batch []Entry, source Source, stamp []byte) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.stable, x.fresh, x.source, x.stamp = nil, false, source, stamp
	x.version++
	x.unsaved++
	for _, e := range batch {
		x.set(e)
		if x.missed != nil {
			x.missed.set(e)
		}
	}
	if x.active.size >= writeSize {
		select {
		case x.wake <- struct{}{}:
		default:
		}
	}
}

// set needs x.mu.
func (x *Index) set(e Entry) {
	nothingBelow := x.frozen == nil && x.base.isEmpty()
	if e.Value == nil && nothingBelow {
		x.active.remove(e.Key)
	} else {
		x.active.set(e)
	}
}

// Wait returns once the changes held in memory are within their bound, or
// waiting would not help.
func (x *Index) Wait() {
	x.mu.Lock()
	defer x.mu.Unlock()
	for x.base != nil && x.active.size >= waitSize && x.trouble == nil && x.life.Err() == nil {
		x.progress.Wait()
	}
}

// Err matches syscall.ENOSPC while the index's disk has filled up, and ends by
// itself once there is room. Apply works all the same.
func (x *Index) Err() error {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.refuses(x.trouble) {
		return x.store.describe(x.trouble)
	}
	return nil
}

// halt ends the background work, and leaves the contents to the caller.
func (x *Index) halt() {
	x.end()
	x.work.Lock()
	defer x.work.Unlock()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.closed = true
}

// Close ends the index, and saves it for an Open with the same stamp. With a nil
// stamp it saves nothing more. It deletes nothing that Open found.
func (x *Index) Close(stamp []byte) error {
	x.end()
	x.work.Lock()
	defer x.work.Unlock()
	if x.closed {
		return nil
	}
	save := stamp != nil && x.base != nil
	var err error
	switch {
	case save && x.invalid != nil:
		err = x.invalid
		_ = os.Remove(x.base.db.files.catalogPath()) // it may bear the same stamp
	case save:
		err = x.flushAll()
	}

	x.mu.Lock()
	base := x.base
	x.active, x.stable, x.frozen, x.base = newLayer(), nil, nil, nil
	x.closed, x.invalid = true, errClosed
	x.progress.Broadcast()
	x.mu.Unlock()

	if save && err == nil {
		err = x.store.save(base, stamp)
	} else {
		base.release()
	}
	if errors.Is(err, errLowDisk) || errors.Is(err, errInUse) {
		x.log.Warn().Err(x.store.describe(err)).Msg("the next mount will rebuild the index")
		return nil
	}
	return x.store.describe(err)
}
