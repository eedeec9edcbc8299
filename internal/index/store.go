package index

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"syscall"

	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

const (
	// Reserve is the room that the index needs on its disk before it writes: for
	// a layer, and for the compaction that follows.
	Reserve      = 64 << 20
	reserveFiles = 64
)

var (
	errLowDisk = fmt.Errorf("%w: the index needs %s and %d inodes free on its disk",
		syscall.ENOSPC, humanize.IBytes(Reserve), reserveFiles)
	errInUse = errors.New("the index was still being read")
)

// Every database gets a new name, so that it can be built beside the one that
// it replaces. Release 1 kept its index in Badger.
var databaseName = regexp.MustCompile(`^(pebble|badger)-[A-Z2-7]{12}$`)

// A store is the directory in which databases are made, and their key.
type store struct {
	dir       string // empty for an index in memory
	key       secret
	log       zerolog.Logger
	checkDisk func(dir string) error
	earlier   func(stamp []byte) bool // may be nil
}

// checkDisk returns the reason why no table should be written in dir now.
func checkDisk(dir string) error {
	var sfs syscall.Statfs_t
	err := syscall.Statfs(dir, &sfs)
	if err == nil {
		err = unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK, unix.AT_EACCESS)
	}
	lacksBytes := sfs.Blocks > 0 && sfs.Bavail*uint64(sfs.Frsize) < Reserve
	lacksInodes := sfs.Files > 0 && sfs.Ffree < reserveFiles
	switch parent := filepath.Dir(dir); {
	case errors.Is(err, fs.ErrNotExist) && parent != dir:
		return checkDisk(parent) // the next table will make it
	case err != nil:
		return &fs.PathError{Op: "write in", Path: dir, Err: err}
	case lacksBytes || lacksInodes:
		return errLowDisk
	}
	return nil
}

func (s store) describe(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("index in %q: %w", s.dir, err)
}

// find returns the database that was saved with a stamp that will do, if there is one, and
// the paths of all that is left over beside it. It changes nothing.
func (s store) find(accept func(stamp []byte) bool) (db *database, leftovers []string) {
	entries, _ := os.ReadDir(s.dir) // what cannot be listed is rebuilt
	for _, e := range entries {
		if !e.IsDir() || !databaseName.MatchString(e.Name()) {
			continue
		}
		dir := filepath.Join(s.dir, e.Name())
		if db == nil {
			db = s.reopen(dir, accept)
			if db != nil {
				leftovers = append(leftovers, db.files.strays()...)
				continue
			}
		}
		leftovers = append(leftovers, dir)
	}
	return db, leftovers
}

// reopen accepts a database that has lost tables, marked as damaged: the rest may be
// the last copy of what it holds.
func (s store) reopen(dir string, accept func(stamp []byte) bool) *database {
	f := newFiles(dir, s.key)
	if !f.restore(accept) {
		return nil
	}
	if err := f.checkSizes(); err != nil {
		_ = f.damage.raise(err)
	}
	db, err := openDatabase(f, s.log)
	if err != nil {
		return nil
	}
	db.keep.Store(true)
	return db
}

// create does not touch the disk. It returns nil for an index in memory.
func (s store) create() (*database, error) {
	if s.dir == "" {
		return nil, nil
	}
	return openDatabase(newFiles(filepath.Join(s.dir, "pebble-"+rand.Text()[:12]), s.key), s.log)
}

// save releases the index's own snapshot, and writes the catalog.
func (s store) save(last *snapshot, stamp []byte) error {
	db := last.db
	savedBefore := db.keep.Swap(true)
	last.release()
	if !db.closed.Load() {
		return errInUse
	}
	err := db.files.saveCatalog(stamp)
	switch saved, _ := db.files.readCatalog(); {
	case err == nil || bytes.Equal(saved, stamp): // an unchanged index needs no writable disk
		return nil
	case !savedBefore:
		removeAll(db.files.dir, s.log)
	}
	return err
}
