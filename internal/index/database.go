package index

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/rs/zerolog"
)

const (
	// keyPrefix keeps our keys clear of the empty key and of Badger's own.
	keyPrefix = "k"
	maxKey    = 60_000
	maxValue  = 900 << 10
	// tableSize lets a table's plain and encrypted blocks share one 8 MiB buffer.
	// Badger keeps up to eight such buffers.
	tableSize = 3500 << 10
)

var (
	errGone  = errors.New("the index's files have been deleted")
	errInUse = errors.New("the index was still being read")
)

func storedKey(key string) []byte {
	return append(append(make([]byte, 0, len(keyPrefix)+len(key)), keyPrefix...), key...)
}

// check comes before Badger's own checks, whose errors quote the entry.
func (e Entry) check() error {
	if len(e.Key) > maxKey || len(e.Value) > maxValue {
		return fmt.Errorf("a key of %d bytes with a value of %d is too large", len(e.Key), len(e.Value))
	}
	return nil
}

// A database is one Badger in one directory. Badger meets trouble with its disk
// by dying or by retrying for ever, so it is written to only after a check, and
// is left behind, still open, once it cannot be closed safely.
type database struct {
	dir       string
	log       zerolog.Logger
	checkRoom func(dir string) error
	lost      *atomic.Bool // set once a read has failed
	badger    *badger.DB
	empty     bool

	snapshots atomic.Int32
	failure   atomic.Pointer[error]
	doomed    atomic.Bool           // it is to be deleted
	outcome   atomic.Pointer[error] // of closing it; nil while it is open
}

func (d *database) open(key []byte) (err error) {
	o := badger.DefaultOptions(d.dir).
		WithLogger(badgerLog{d}).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithEncryptionKey(key).
		WithEncryptionKeyRotationDuration(keyLifetime()).
		WithCompression(options.None).
		// The smallest memtable whose transactions hold our largest value.
		WithMemTableSize(6500 << 10).
		WithValueThreshold(maxValue + 1).
		WithNumMemtables(1).
		WithNumCompactors(2).
		WithNumLevelZeroTables(3).
		WithNumLevelZeroTablesStall(6).
		WithBlockCacheSize(6 << 20).
		WithIndexCacheSize(24 << 20).
		// All our values stay in the tables.
		WithValueLogFileSize(1 << 20)
	o.BaseTableSize, o.TableSizeMultiplier = tableSize, 1
	d.badger, err = badger.Open(o)
	return err
}

// keyLifetime is long, because rotating a data key is a write at an unforeseen
// moment, and fatal if it fails. But Badger makes its first data key only if
// that long has passed since 1970, and otherwise silently encrypts nothing.
func keyLifetime() time.Duration { return time.Since(time.Unix(0, 0)) / 2 }

func (d *database) fail(err error) { d.failure.CompareAndSwap(nil, &err) }

// broken returns the reason why Badger may never finish another write.
func (d *database) broken() error {
	if _, err := os.Stat(filepath.Join(d.dir, badger.KeyRegistryFileName)); errors.Is(err, fs.ErrNotExist) && !d.doomed.Load() {
		return errGone
	}
	if err := d.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// writable returns the reason why Badger must not be written to now.
func (d *database) writable() error {
	if err := d.broken(); err != nil {
		return err
	}
	return d.checkRoom(d.dir)
}

// call runs a write, and stops waiting for it if the database breaks meanwhile.
// After an error there are no more writes.
func (d *database) call(write func() error) error {
	done := make(chan error, 1)
	go func() { done <- write() }()
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case err := <-done:
			if err == nil {
				return nil
			}
			d.fail(err)
		case <-tick.C:
		}
		if err := d.broken(); err != nil {
			d.fail(err)
			return err
		}
	}
}

// write stores a layer, in as many transactions as that takes.
func (d *database) write(l *layer) error {
	d.empty = false
	entries := cursor{layer: l}
	for entries.peek() != nil {
		if err := d.writable(); err != nil {
			return err
		}
		err := d.call(func() error {
			return d.badger.Update(func(txn *badger.Txn) error { return fill(txn, &entries) })
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// fill moves entries into a transaction until it is full.
func fill(txn *badger.Txn, entries *cursor) error {
	for e := entries.peek(); e != nil; e = entries.peek() {
		err := e.check()
		switch {
		case err != nil:
		case e.Value == nil:
			err = txn.Delete(storedKey(e.Key))
		default:
			err = txn.Set(storedKey(e.Key), e.Value)
		}
		if errors.Is(err, badger.ErrTxnTooBig) {
			return nil
		}
		if err != nil {
			return err
		}
		entries.pos++
	}
	return nil
}

func (d *database) close() {
	err := d.writable() // closing writes out the memtable
	if err == nil {
		err = d.call(d.badger.Close)
	}
	if d.doomed.Load() {
		d.noteLeftover(os.RemoveAll(d.dir))
	}
	d.outcome.Store(&err)
}

// unlinkFiles leaves the directory, without which Badger could not close.
func (d *database) unlinkFiles() {
	entries, err := os.ReadDir(d.dir)
	d.noteLeftover(err)
	for _, e := range entries {
		d.noteLeftover(os.Remove(filepath.Join(d.dir, e.Name())))
	}
}

func (d *database) noteLeftover(err error) {
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.log.Warn().Err(err).Msg("cannot delete an old index; the next mount will try again")
	}
}

// badgerLog takes Badger's log lines without their arguments, which may be keys.
type badgerLog struct{ db *database }

// Errorf is the only sign of a failure in one of Badger's own goroutines.
func (l badgerLog) Errorf(format string, _ ...any) {
	// A doomed database is bound to miss the files that we have unlinked.
	if !l.db.doomed.Load() || !strings.Contains(format, "deleting") {
		l.db.fail(fmt.Errorf("badger reported %q", strings.TrimSpace(format)))
	}
}

func (l badgerLog) Warningf(format string, _ ...any) {
	l.db.log.Debug().Str("line", strings.TrimSpace(format)).Msg("badger warns")
}

func (badgerLog) Infof(string, ...any)  {}
func (badgerLog) Debugf(string, ...any) {}
