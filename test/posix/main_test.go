// Package posix tests what programs can rely on: that the mount behaves as a
// local filesystem does, keeps what was synced, and gives space back.
package posix

import (
	"errors"
	"io"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

func TestMain(m *testing.M) { harness.Main(m) }

var check = harness.Check

// The race detector is costly, so it watches only servers that have several
// things going on at once.
var (
	quick   = harness.Options{Memory: true, Plain: true}
	watched = harness.Options{Memory: true}
)

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %s", what, err, unix.ErrnoName(want))
	}
}

func randomBytes(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = io.ReadFull(harness.Random(seed), data) // it cannot fail
	return data
}

func stat(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	check(t, unix.Lstat(path, &st))
	return st
}

// available returns what df shows as available.
func available(t *testing.T, dir string) int64 {
	t.Helper()
	var st unix.Statfs_t
	check(t, unix.Statfs(dir, &st))
	return int64(st.Bavail) * st.Frsize
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// create makes a file that is closed, at the latest, when the test ends.
func create(t *testing.T, path string) *os.File {
	t.Helper()
	f, err := os.Create(path)
	check(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}
