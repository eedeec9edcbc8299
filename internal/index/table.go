package index

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/lrcfs/lrcfs/internal/buffer"
)

// A table is stored as pages of AES-GCM, under a key of its own and with the
// page's number as the nonce. Pebble therefore never sees a wrong byte, only
// errors, whether a page has rotted or has come from another place or file.
const (
	pageSize       = 2048
	tagSize        = 16
	storedPageSize = pageSize + tagSize
	// ioSize is how much of a table is written or verified at a time.
	ioSize = 128 * pageSize
)

// A table describes one file on the disk.
type table struct {
	salt string // random; it gives the file its name and its key
	size int64  // before encryption
}

func (t table) fileName() string { return t.salt + tableSuffix }

func (t table) storedSize() int64 { return t.size + (t.size+pageSize-1)/pageSize*tagSize }

type nonce [12]byte

func (n *nonce) of(page int64) []byte {
	binary.BigEndian.PutUint64(n[4:], uint64(page))
	return n[:]
}

// A writeError is a failure to make a table, which casts no doubt on the others.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

// A tableWriter only appends, so no nonce is used twice.
type tableWriter struct {
	vfs.File // the table's entry in memory
	files    *files
	disk     *os.File
	cipher   cipher.AEAD
	faults   uint64 // as counted when the table was begun
	size     int64
	nonce    nonce
	pages    int64
	plain    []byte // less than a page
	stored   []byte
	err      error
}

func (w *tableWriter) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		n := min(len(rest), pageSize-len(w.plain))
		w.plain, rest = append(w.plain, rest[:n]...), rest[n:]
		if len(w.plain) == pageSize {
			w.encryptPage()
		}
		if len(w.stored) >= ioSize {
			w.flush()
		}
	}
	if w.err != nil {
		return 0, writeError{w.err}
	}
	w.size += int64(len(p))
	return len(p), nil
}

func (w *tableWriter) encryptPage() {
	w.stored = w.cipher.Seal(w.stored, w.nonce.of(w.pages), w.plain, nil)
	w.plain = w.plain[:0]
	w.pages++
}

func (w *tableWriter) flush() {
	if w.err == nil {
		_, w.err = w.disk.Write(w.stored)
	}
	w.stored = w.stored[:0]
}

// Close makes the table durable, and completes its entry.
func (w *tableWriter) Close() error {
	defer w.File.Close()
	if len(w.plain) > 0 {
		w.encryptPage()
	}
	w.flush()
	if w.err == nil {
		w.err = w.disk.Sync()
	}
	if err := errors.Join(w.err, w.disk.Close()); err != nil {
		return writeError{err}
	}
	// A compaction that overlooked a failed read would lose entries.
	if err := w.files.damage.since(w.faults); err != nil {
		return err
	}
	_, err := w.File.Write(binary.BigEndian.AppendUint64(nil, uint64(w.size)))
	return err
}

// A tableReader holds no descriptor, so Pebble may keep any number of them.
type tableReader struct {
	vfs.File // the table's entry in memory
	files    *files
	table    table
	cipher   cipher.AEAD
}

func (r *tableReader) Stat() (vfs.FileInfo, error) {
	info, err := r.File.Stat()
	return tableInfo{info, r.table.size}, err
}

func (r *tableReader) ReadAt(p []byte, off int64) (int, error) {
	n := int(max(min(int64(len(p)), r.table.size-off), 0))
	err := r.files.withDescriptor(r.table, func(disk *os.File) error {
		return r.table.read(disk, r.cipher, p[:n], off)
	})
	switch {
	case err != nil:
		return 0, r.files.damage.raise(err)
	case n < len(p):
		return n, io.EOF
	}
	return n, nil
}

// read fills p, which must lie within the table.
func (t table) read(disk *os.File, aead cipher.AEAD, p []byte, off int64) error {
	if len(p) == 0 {
		return nil
	}
	page, lastPage := off/pageSize, (off+int64(len(p))-1)/pageSize
	from, to := page*storedPageSize, min((lastPage+1)*storedPageSize, t.storedSize())
	buf := buffer.Get(int(to - from))
	defer buf.Release()
	_, err := disk.ReadAt(buf.B, from)
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%q has been cut short", disk.Name())
	}
	if err != nil {
		return err
	}
	var n nonce
	skip := off % pageSize
	for stored := range slices.Chunk(buf.B, storedPageSize) {
		plain, err := aead.Open(stored[:0], n.of(page), stored, nil)
		if err != nil {
			return fmt.Errorf("page %d of %q fails its check", page, disk.Name())
		}
		p = p[copy(p, plain[skip:]):]
		page, skip = page+1, 0
	}
	return nil
}

// tableInfo gives the size of a table in place of that of its entry.
type tableInfo struct {
	vfs.FileInfo
	size int64
}

func (i tableInfo) Size() int64 { return i.size }
