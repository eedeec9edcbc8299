package lrcfs_test

import (
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// openAndLetGo returns an open file of a volume that nobody holds.
func openAndLetGo(t *testing.T, path, name string) (fs.File, lrcfs.FileInfo) {
	holder, guest := open(t, path, lrcfs.Options{}), open(t, path, lrcfs.Options{})
	f, err := guest.FS().Open(name)
	check(t, err)
	info, err := f.Stat()
	check(t, err)
	check(t, holder.Close())
	return f, info.(lrcfs.FileInfo)
}

// A crash that loses a new file has the same effect as this rollback.
func TestAnOpenFileIsNotTakenForAnotherOfItsNumber(t *testing.T) {
	path, backup := newVolume(t, oneFile), t.TempDir()
	dir := filepath.Dir(path)
	check(t, os.CopyFS(backup, os.DirFS(dir)))
	check(t, change(path, func(b *builder) { b.file(volume.Root, "ours", "our bytes") }))
	f, info := openAndLetGo(t, path, "ours")
	check(t, os.RemoveAll(dir))
	check(t, os.CopyFS(dir, os.DirFS(backup)))
	check(t, change(path, func(b *builder) { b.file(volume.Root, "theirs", "other bytes") }))

	wantError(t, "Read", failure(io.ReadAll(f)), syscall.ESTALE)
	wantError(t, "Stat", failure(f.Stat()), syscall.ESTALE)
	wantError(t, "Seek", failure(f.(io.Seeker).Seek(0, io.SeekEnd)), syscall.ESTALE)
	wantError(t, "Xattrs", failure(info.Xattrs()), syscall.ESTALE)
}

// A large file is freed in steps, and has holes between them.
func TestAFileThatIsBeingFreedGivesNoZeros(t *testing.T) {
	path := newVolume(t, oneFile)
	f, _ := openAndLetGo(t, path, "f")
	check(t, change(path, func(b *builder) {
		attr, err := b.volume.Lookup(volume.Root, "f")
		b.keep(err)
		b.keep(b.volume.Unlink(volume.Root, "f"))
		b.keep(failure(b.volume.Allocate(volume.Target{Ino: attr.Ino}, attr.Size, volume.Allocation{Zero: true, KeepSize: true})))
		b.keep(b.ledger.Close()) // before the last step
	}))
	wantError(t, "Read", failure(io.ReadAll(f)), syscall.ESTALE)
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for end := time.Now().Add(30 * time.Second); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func TestAnIdleReaderMakesWayForAWatch(t *testing.T) {
	path := newVolume(t, oneFile)
	cfg, err := config.Load(path)
	check(t, err)
	check(t, os.RemoveAll(cfg.Nodes[1]))
	open(t, path, lrcfs.Options{ReadOnly: true})
	ctx, stop := context.WithCancel(deadline(t))
	ended := make(chan error, 1)
	go func() { ended <- service.Watch(ctx, service.Caller{Config: cfg}) }()
	defer func() {
		stop()
		check(t, <-ended)
	}()
	await(t, "the node to be made anew", func() bool { return failure(os.Stat(cfg.Nodes[1])) == nil })
}

func TestAReaderTakesInANodeThatComesBack(t *testing.T) {
	path := newVolume(t, oneFile)
	dir := filepath.Dir(path)
	check(t, os.Rename(dir+"/0", dir+"/away"))
	v := open(t, path, lrcfs.Options{ReadOnly: true})
	check(t, os.Rename(dir+"/away", dir+"/0"))
	names, err := filepath.Glob(dir + "/1/*")
	check(t, err)
	for _, name := range names {
		check(t, os.Truncate(name, 0))
	}
	await(t, "the file to be readable", func() bool {
		got, _ := fs.ReadFile(v.FS(), "f")
		return string(got) == "contents"
	})
}
