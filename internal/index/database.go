package index

import (
	"context"
	"errors"
	"os"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"
)

const (
	// keyPrefix keeps our keys clear of the empty key.
	keyPrefix = "k"
	// tableSize bounds a table, counted as its entries count in memory.
	tableSize = 16 << 20
	cacheSize = 16 << 20
	lastLevel = 6
	// incoming is the name of a table until Pebble has taken it over.
	incoming = "incoming" + tableSuffix
)

func appendKey(b []byte, key string) []byte { return append(append(b, keyPrefix...), key...) }

func storedKey(key string) []byte { return appendKey(make([]byte, 0, len(keyPrefix)+len(key)), key) }

// A database is one Pebble, with its tables in one directory. Changes enter it
// as whole tables, never through its log or memtable: a write that fails is then
// an error for the caller, where Pebble would stall all writes and retry.
type database struct {
	log       zerolog.Logger
	files     *files
	compactor compactor
	options   *pebble.Options
	pebble    *pebble.DB
	empty     bool

	snapshots atomic.Int32
	keep      atomic.Bool // its files outlive it
	closed    atomic.Bool
}

func openDatabase(f *files, log zerolog.Logger) (*database, error) {
	d := &database{log: log, files: f, empty: len(f.tables()) == 0}
	o := &pebble.Options{
		FS:                    f,
		Logger:                pebbleLog{log, &f.damage},
		EventListener:         d.events(),
		FormatMajorVersion:    pebble.FormatVirtualSSTables,
		DisableWAL:            true,
		MemTableSize:          64 << 10,
		CacheSize:             cacheSize,
		MaxManifestFileSize:   64 << 10,
		L0CompactionThreshold: 8, // halved by Pebble, so four overlapping tables
		LBaseMaxBytes:         16 << 20,
	}
	o.Experimental.CompactionScheduler = &d.compactor
	o.Experimental.ReadSamplingMultiplier = -1 // reads cause no writes
	o.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	for level := range o.Levels {
		o.Levels[level].FilterPolicy = bloom.FilterPolicy(10)
		o.TargetFileSizes[level] = tableSize / 2
	}
	o.Levels[lastLevel].FilterPolicy = pebble.NoFilterPolicy // it would crowd the cache
	o.EnsureDefaults()

	var err error
	if d.pebble, err = pebble.Open(pebbleDir, o); err != nil {
		f.descriptors.Purge()
		return nil, d.classify(err)
	}
	d.options = o
	return d, nil
}

// add stores ascending entries as one table, in the form that suits the level
// where they are expected to land. After an error it has stored none.
func (d *database) add(entries []Entry, level int) error {
	err := d.writeTable(entries, level)
	if err == nil {
		err = d.pebble.Ingest(context.Background(), []string{incoming})
	}
	if err != nil {
		_ = d.files.Remove(incoming) // there may be none
		return d.classify(err)
	}
	d.empty = false
	return nil
}

func (d *database) writeTable(entries []Entry, level int) error {
	file, err := d.files.Create(incoming, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	w := sstable.NewWriter(objstorageprovider.NewFileWritable(file), d.options.MakeWriterOptions(level, d.pebble.TableFormat()))
	var key []byte
	for _, e := range entries {
		key = appendKey(key[:0], e.Key)
		if e.Value == nil {
			err = w.Delete(key)
		} else {
			err = w.Set(key, e.Value)
		}
		if err != nil {
			break
		}
	}
	return errors.Join(err, w.Close())
}

// write stores a layer. After an error it may have stored a part.
func (d *database) write(l *layer) error {
	var entries []Entry
	var err error
	size, left := 0, l.tree.Len()
	l.tree.Ascend(func(e Entry) bool {
		entries = append(entries, e)
		size, left = size+e.size(), left-1
		if size >= tableSize || left == 0 {
			err = d.add(entries, 0)
			entries, size = entries[:0], 0
		}
		return err == nil
	})
	return err
}

func (d *database) close() {
	if err := d.pebble.Close(); err != nil {
		_ = d.classify(err)
	}
	d.files.descriptors.Purge()
	if !d.keep.Load() {
		removeAll(d.files.dir, d.log)
	}
	d.closed.Store(true)
}

func removeAll(path string, log zerolog.Logger) {
	if _, err := os.Lstat(path); err != nil {
		return // on a read-only disk, even removing nothing fails
	}
	if err := os.RemoveAll(path); err != nil {
		log.Warn().Err(err).Msg("cannot delete an old index; the next mount will try again")
	}
}
