package index

import (
	"context"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

const (
	tableSuffix = ".sst"
	saltSize    = 26 // base32 digits, which make 130 bits
	// pebbleDir is the database's directory as Pebble sees it.
	pebbleDir = "db"
)

// files is the filesystem that Pebble gets. Only tables go to the disk. Pebble
// treats a failure to write its manifest or markers as fatal, so those stay in
// memory until the database is saved. So does an entry for each table, with its
// salt and, once it is complete, its size.
type files struct {
	vfs.FS
	dir         string // made along with the first table
	key         secret
	damage      damage
	descriptors *lru.Cache[string, *os.File] // by salt

	pinning sync.Mutex
	pinned  map[table]bool // a catalog lists them; true once Pebble has removed them
}

func newFiles(dir string, key secret) *files {
	f := &files{FS: vfs.NewMem(), dir: dir, key: key, pinned: map[table]bool{}}
	_ = f.MkdirAll(pebbleDir, 0o700) // in memory
	// It fails only for a size below one.
	f.descriptors, _ = lru.NewWithEvict(maxDescriptors(), func(_ string, disk *os.File) { disk.Close() })
	return f
}

// maxDescriptors leaves nearly all of the process's limit to the nodes.
func maxDescriptors() int {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // zero gives the fewest
	return int(min(max(limit.Cur/64, 2), 1024))
}

func isTable(name string) bool { return strings.HasSuffix(name, tableSuffix) }

func (f *files) path(t table) string { return filepath.Join(f.dir, t.fileName()) }

func (f *files) cipher(t table) cipher.AEAD { return f.key.cipher("table " + t.salt) }

func (f *files) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	entry, err := f.FS.Create(name, category)
	if err != nil || !isTable(name) {
		return entry, err
	}
	t := table{salt: rand.Text()[:saltSize]}
	var disk *os.File
	_, err = entry.Write([]byte(t.salt))
	if err == nil {
		disk, err = createFile(f.path(t))
	}
	if err != nil {
		return nil, writeError{errors.Join(err, entry.Close(), f.FS.Remove(name))}
	}
	return &tableWriter{File: entry, files: f, disk: disk, cipher: f.cipher(t), faults: f.damage.faults.Load()}, nil
}

func (f *files) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	entry, err := f.FS.Open(name, options...)
	if err != nil || !isTable(name) {
		return entry, err
	}
	t := f.table(name)
	return &tableReader{File: entry, files: f, table: t, cipher: f.cipher(t)}, nil
}

func (f *files) Stat(name string) (vfs.FileInfo, error) {
	info, err := f.FS.Stat(name)
	if err != nil || !isTable(name) {
		return info, err
	}
	return tableInfo{info, f.table(name).size}, nil
}

// Link is how Pebble takes over a new table, before it removes the old name.
// That name is left empty, so that each file on the disk has one entry.
func (f *files) Link(oldName, newName string) error {
	if err := f.Rename(oldName, newName); err != nil {
		return err
	}
	return f.put(oldName, nil)
}

func (f *files) Remove(name string) error {
	f.pinning.Lock()
	defer f.pinning.Unlock()
	t := f.table(name)
	err := f.FS.Remove(name)
	f.descriptors.Remove(t.salt)
	if _, pinned := f.pinned[t]; pinned {
		f.pinned[t] = true
	} else if t.salt != "" {
		_ = os.Remove(f.path(t)) // or else the next mount prunes it
	}
	return err
}

// get returns a file in memory, or nothing if there is none.
func (f *files) get(name string) []byte {
	file, err := f.FS.Open(name)
	if err != nil {
		return nil
	}
	defer file.Close()
	content, _ := io.ReadAll(file) // in memory
	return content
}

// put makes a file in memory.
func (f *files) put(name string, content []byte) error {
	file, err := f.FS.Create(name, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return errors.Join(err, file.Close())
}

// names lists Pebble's files.
func (f *files) names() []string {
	names, _ := f.List(pebbleDir) // in memory
	for i, name := range names {
		names[i] = f.PathJoin(pebbleDir, name)
	}
	return names
}

// table reads an entry. The result is zero if the name is not a table's.
func (f *files) table(name string) (t table) {
	if !isTable(name) {
		return t
	}
	entry := f.get(name)
	if len(entry) >= saltSize {
		t.salt = string(entry[:saltSize])
	}
	if len(entry) == saltSize+8 {
		t.size = int64(binary.BigEndian.Uint64(entry[saltSize:]))
	}
	return t
}

func (f *files) tables() (tables []table) {
	for _, name := range f.names() {
		if t := f.table(name); t.salt != "" {
			tables = append(tables, t)
		}
	}
	return tables
}

// withDescriptor calls read again if the descriptor is evicted under it.
func (f *files) withDescriptor(t table, read func(*os.File) error) error {
	for {
		disk, found := f.descriptors.Get(t.salt)
		if !found {
			var err error
			if disk, err = f.openTable(t); err != nil {
				return err
			}
		}
		err := read(disk)
		if !found {
			if raced, _ := f.descriptors.ContainsOrAdd(t.salt, disk); raced {
				disk.Close()
			}
		}
		if !errors.Is(err, fs.ErrClosed) {
			return err
		}
	}
}

func (f *files) openTable(t table) (*os.File, error) {
	disk, err := openFile(f.path(t))
	if errors.Is(err, syscall.EMFILE) {
		f.descriptors.Purge()
		return openFile(f.path(t))
	}
	return disk, err
}

// checkSizes finds tables that are missing or cut short, without reading any.
func (f *files) checkSizes() error {
	for _, t := range f.tables() {
		info, err := os.Stat(f.path(t))
		if err != nil {
			return err
		}
		if info.Size() < t.storedSize() {
			return fmt.Errorf("%q has been cut short", f.path(t))
		}
	}
	return nil
}

// verify reads every table from the disk itself, and returns any damage that
// there is afterwards.
func (f *files) verify(ctx context.Context) error {
	for _, t := range f.tables() {
		err := f.verifyTable(ctx, t)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		// A compaction may have deleted it meanwhile.
		if err != nil && slices.Contains(f.tables(), t) {
			return f.damage.raise(err)
		}
	}
	return f.damage.err()
}

func (f *files) verifyTable(ctx context.Context, t table) error {
	if t.size == 0 {
		return nil // it is still being written
	}
	disk, err := f.openTable(t)
	if err != nil {
		return err
	}
	defer disk.Close()
	// Only clean pages can be dropped. If either call fails, the cache is all
	// that can be checked.
	_ = disk.Sync()
	_ = unix.Fadvise(int(disk.Fd()), 0, 0, unix.FADV_DONTNEED)
	aead, plain := f.cipher(t), make([]byte, ioSize)
	for off := int64(0); off < t.size && err == nil && ctx.Err() == nil; off += ioSize {
		err = t.read(disk, aead, plain[:min(ioSize, t.size-off)], off)
	}
	return err
}

// strays lists the tables on the disk that the catalog lacks, as a crash leaves them.
func (f *files) strays() (paths []string) {
	entries, _ := os.ReadDir(f.dir) // what cannot be listed cannot be deleted
	known := map[string]bool{}
	f.pinning.Lock()
	defer f.pinning.Unlock()
	for t := range f.pinned {
		known[t.fileName()] = true
	}
	for _, e := range entries {
		if isTable(e.Name()) && !known[e.Name()] {
			paths = append(paths, filepath.Join(f.dir, e.Name()))
		}
	}
	return paths
}

// openFile does not hang if a FIFO has taken the file's place.
func openFile(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

// createFile makes a new file, and its directory if need be.
func createFile(path string) (*os.File, error) {
	if err := hostfs.MakeDir(filepath.Dir(path)); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		hostfs.HandOver(path)
	}
	return file, err
}
