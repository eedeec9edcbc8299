package node_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/node"
)

// bulkFile returns a node with one synced file, whose end is not that of a sector.
func bulkFile(t *testing.T) (*node.Dir, []byte) {
	d, content := newDir(t), make([]byte, 2<<20+1234)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	must(t, d.Make())
	w, err := d.Create("bulk")
	must(t, err)
	must(t, errors.Join(w.Write(content), w.Sync(), w.Close()))
	return d, content
}

func TestBulkReadsAtEveryAlignment(t *testing.T) {
	d, content := bulkFile(t)
	const size = 256 << 10
	for _, off := range []int{0, 1, 4095, 4096, 5000, len(content) - size, len(content) - size - 1234, len(content) - 5000, len(content)} {
		for _, n := range []int{size - 4095, size - 1, size, size + 1} {
			buf, p := node.ReadBuffer(n, int64(off))
			clear(buf.B)
			got, err := d.ReadAt("bulk", p, int64(off))
			expected := content[off:min(off+n, len(content))]
			if !bytes.Equal(p[:got], expected) || errors.Is(err, io.EOF) != (got < n) {
				t.Fatalf("%d bytes at %d: got %d, %v", n, off, got, err)
			}
			if clear(p); bytes.Count(buf.B, []byte{0}) != len(buf.B) {
				t.Fatalf("%d bytes at %d: memory beside them was written to", n, off)
			}
		}
	}
	_, p := node.ReadBuffer(size, 0)
	_, err := d.ReadAt("absent", p, 0)
	want(t, err, fs.ErrNotExist)
}

func TestBulkStaysOutOfThePageCache(t *testing.T) {
	d, content := bulkFile(t)
	f, err := os.Open(filepath.Join(d.Location(), "bulk"))
	must(t, err)
	defer f.Close()
	var sfs unix.Statfs_t
	must(t, unix.Fstatfs(int(f.Fd()), &sfs))
	check := func(after string) {
		t.Helper()
		var cache unix.Cachestat_t
		if err := unix.Cachestat(uint(f.Fd()), &unix.CachestatRange{}, &cache, 0); err != nil || sfs.Type == unix.TMPFS_MAGIC {
			t.Skipf("this takes Linux 6.5 and a temporary directory on a disk (%v)", err)
		}
		if cached := int(cache.Cache) * os.Getpagesize(); cached > len(content)/8 {
			t.Errorf("%d bytes are cached after %s", cached, after)
		}
	}
	check("writing")
	_, aligned := node.ReadBuffer(len(content)-100, 100)
	for name, p := range map[string][]byte{"an aligned read": aligned, "another read": aligned[1:]} {
		if !d.TryReadAt("bulk", p, 100) {
			_, err := d.ReadAt("bulk", p, 100)
			must(t, err)
		}
		check(name)
	}
}
