package index

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

const (
	// markFile, inside a database's directory, says that it was closed cleanly.
	markFile = "CLEAN"
	// Reserve covers what Badger may write by itself after our last check: two
	// memtables and a compaction.
	Reserve      = 64 << 20
	reserveFiles = 64
)

// Every database gets a new name, so that one which was left open cannot write
// into its successor.
var databaseName = regexp.MustCompile(`^badger-[A-Z2-7]{12}$`)

// A store is the directory in which databases are made, and their key.
type store struct {
	dir       string
	key       [32]byte
	log       zerolog.Logger
	checkRoom func(dir string) error
	lost      *atomic.Bool
}

// checkRoom stands between Badger and a full disk. Badger writes through sparse
// mappings, where running out of space is a SIGBUS.
func checkRoom(dir string) error {
	var sfs syscall.Statfs_t
	if err := syscall.Statfs(dir, &sfs); err != nil {
		return &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if sfs.Blocks > 0 && sfs.Bavail*uint64(sfs.Frsize) < Reserve || sfs.Files > 0 && sfs.Ffree < reserveFiles {
		return fmt.Errorf("%w: the index needs %s and %d inodes free on its disk",
			syscall.ENOSPC, humanize.IBytes(Reserve), reserveFiles)
	}
	return nil
}

func (s store) describe(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("index in %q: %w", s.dir, err)
}

// open returns the database that was sealed with the stamp, or else a fresh
// one, and deletes all others.
func (s store) open(stamp []byte) (db *database, fresh bool, err error) {
	if err := hostfs.MakeDir(s.dir); err != nil {
		return nil, false, err
	}
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return nil, false, err
	}
	for _, e := range entries {
		if !e.IsDir() || !databaseName.MatchString(e.Name()) {
			continue
		}
		found := s.database(e.Name())
		if db == nil && s.reopen(found, stamp) {
			db = found
		} else {
			found.noteLeftover(os.RemoveAll(found.dir))
		}
	}
	if db != nil {
		return db, false, nil
	}
	db, err = s.create()
	return db, true, err
}

func (s store) database(name string) *database {
	return &database{dir: filepath.Join(s.dir, name), log: s.log, checkRoom: s.checkRoom, lost: s.lost}
}

func (s store) create() (*database, error) {
	if err := s.checkRoom(s.dir); err != nil {
		return nil, err
	}
	db := s.database("badger-" + rand.Text()[:12])
	if err := os.Mkdir(db.dir, 0o700); err != nil {
		return nil, err
	}
	hostfs.HandOver(db.dir)
	db.empty = true
	if err := db.open(s.subkey("badger")); err != nil {
		return nil, errors.Join(err, os.RemoveAll(db.dir))
	}
	return db, nil
}

// reopen opens db if it bears the right mark, which it first removes.
func (s store) reopen(db *database, stamp []byte) bool {
	path := filepath.Join(db.dir, markFile)
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() || info.Size() != sha256.Size {
		return false
	}
	found, err := os.ReadFile(path)
	if err != nil {
		return false
	}
	want, err := s.mark(db.dir, stamp)
	return err == nil && hmac.Equal(found, want) && s.checkRoom(s.dir) == nil &&
		os.Remove(path) == nil && hostfs.SyncDir(db.dir) == nil && db.open(s.subkey("badger")) == nil
}

// seal releases the index's own snapshot, and marks the closed database as
// clean. Nothing needs syncing: what a power cut spoils will not match the mark.
func (s store) seal(last *snapshot, stamp []byte) error {
	db := last.db
	last.release()
	outcome := db.outcome.Load()
	if outcome == nil {
		return errInUse
	}
	if *outcome != nil {
		return *outcome
	}
	mark, err := s.mark(db.dir, stamp)
	if err == nil {
		err = os.WriteFile(filepath.Join(db.dir, markFile), mark, 0o600)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return errGone
	}
	entries, _ := os.ReadDir(db.dir) // without its files, the owner just rebuilds the index
	for _, e := range entries {
		hostfs.HandOver(filepath.Join(db.dir, e.Name()))
	}
	return err
}

// mark binds together the key, the stamp and every byte of a closed database.
// Badger would skip a rotten block and answer with an older value.
func (s store) mark(dir string, stamp []byte) ([]byte, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	mac := hmac.New(sha256.New, s.subkey("mark"))
	mac.Write(append(binary.BigEndian.AppendUint64(nil, uint64(len(stamp))), stamp...))
	for _, e := range entries {
		if e.Name() == markFile {
			continue
		}
		if !e.Type().IsRegular() {
			return nil, fmt.Errorf("%q is not a regular file", filepath.Join(dir, e.Name()))
		}
		sum, err := checksum(filepath.Join(dir, e.Name()))
		if err != nil {
			return nil, err
		}
		mac.Write(binary.BigEndian.AppendUint64([]byte(e.Name()+"\x00"), sum))
	}
	return mac.Sum(nil), nil
}

func checksum(path string) (uint64, error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	sum := xxhash.New()
	_, err = io.Copy(sum, f)
	return sum.Sum64(), err
}

func (s store) subkey(purpose string) []byte {
	mac := hmac.New(sha256.New, s.key[:])
	mac.Write([]byte("lrcfs index " + purpose))
	return mac.Sum(nil)
}
