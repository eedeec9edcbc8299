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

// The catalog is written beside the tables when a database is closed. It holds
// the files that Pebble had in memory, encrypted and bound to a stamp. Tables
// never change, so it stays true for that stamp, whatever happens later.
const (
	catalogFile = "CATALOG"
	maxCatalog  = 64 << 20
)

func (f *files) catalogPath() string { return filepath.Join(f.dir, catalogFile) }

func (f *files) saveCatalog(stamp []byte) error {
	var plain []byte
	for _, name := range f.names() {
		plain = wire.AppendBlob(wire.AppendBlob(plain, name), f.get(name))
	}
	salt := rand.Text()[:saltSize]
	stored := f.key.cipher("catalog "+salt).Seal([]byte(salt), new(nonce).of(0), plain, stamp)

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
	return hostfs.SyncDir(f.dir)
}

// readCatalog returns nil unless there is one with this stamp and our key.
func (f *files) readCatalog(stamp []byte) []byte {
	file, err := openFile(f.catalogPath())
	if err != nil {
		return nil
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	stored, err := io.ReadAll(io.LimitReader(file, maxCatalog))
	if err != nil || len(stored) < saltSize {
		return nil
	}
	plain, _ := f.key.cipher("catalog "+string(stored[:saltSize])).Open(nil, new(nonce).of(0), stored[saltSize:], stamp)
	return plain
}

// restore brings back the files in memory, and reports whether it could.
func (f *files) restore(stamp []byte) bool {
	catalog := f.readCatalog(stamp)
	r := wire.NewReader(catalog)
	for r.Len() > 0 {
		if f.put(string(r.Blob()), r.Blob()) != nil {
			return false
		}
	}
	return catalog != nil && r.Done() == nil
}
