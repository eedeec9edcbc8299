package index

import (
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// The catalog is written beside the tables from time to time, and when a database is
// closed. It holds a stamp and the files that Pebble had in memory, encrypted. Tables
// never change, and those that it lists stay on the disk until the next one is
// durable. So it stays true for that stamp, whatever happens later.
const (
	catalogFile = "CATALOG"
	maxCatalog  = 64 << 20
)

func (f *files) catalogPath() string { return filepath.Join(f.dir, catalogFile) }

// saveCatalog must not run beside a change to the database.
func (f *files) saveCatalog(stamp []byte) error {
	plain, listed := f.pin(stamp)
	salt := rand.Text()[:saltSize]
	stored := f.key.cipher("stamped catalog "+salt).Seal([]byte(salt), new(nonce).of(0), plain, nil)
	draft := f.catalogPath() + ".new"
	_ = os.Remove(draft) // a crash may have left one
	file, err := createFile(draft)
	if err != nil {
		return err
	}
	_, err = file.Write(stored)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft, f.catalogPath()); err != nil {
		return err
	}
	if err := hostfs.SyncDir(f.dir); err != nil {
		return err
	}
	f.unpinOthers(listed)
	return nil
}

// pin returns the contents of a catalog, and keeps the tables that it lists.
func (f *files) pin(stamp []byte) (plain []byte, listed map[table]bool) {
	f.pinning.Lock()
	defer f.pinning.Unlock()
	plain, listed = wire.AppendBlob(nil, stamp), map[table]bool{}
	for _, name := range f.names() {
		plain = wire.AppendBlob(wire.AppendBlob(plain, name), f.get(name))
	}
	for _, t := range f.tables() {
		listed[t], f.pinned[t] = true, false
	}
	return plain, listed
}

func (f *files) unpinOthers(listed map[table]bool) {
	f.pinning.Lock()
	defer f.pinning.Unlock()
	for t, removed := range f.pinned {
		if listed[t] {
			continue
		}
		delete(f.pinned, t)
		if removed {
			_ = os.Remove(f.path(t)) // or else the next mount prunes it
		}
	}
}

// readCatalog returns a nil stamp unless there is one under our key.
func (f *files) readCatalog() (stamp []byte, rest *wire.Reader) {
	file, err := openFile(f.catalogPath())
	if err != nil {
		return nil, nil
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, nil
	}
	stored, err := io.ReadAll(io.LimitReader(file, maxCatalog))
	if err != nil || len(stored) < saltSize {
		return nil, nil
	}
	plain, err := f.key.cipher("stamped catalog "+string(stored[:saltSize])).Open(nil, new(nonce).of(0), stored[saltSize:], nil)
	if err != nil {
		return nil, nil
	}
	rest = wire.NewReader(plain)
	return rest.Blob(), rest
}

// restore brings back the files in memory if their stamp will do, and reports whether it has.
func (f *files) restore(accept func(stamp []byte) bool) bool {
	stamp, r := f.readCatalog()
	if stamp == nil || !accept(stamp) {
		return false
	}
	for r.Len() > 0 {
		if f.put(string(r.Blob()), r.Blob()) != nil {
			return false
		}
	}
	f.pin(stamp)
	return r.Done() == nil
}
