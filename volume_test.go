package lrcfs_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs"
	"github.com/lrcfs/lrcfs/internal/volume"
)

func oneFile(b *builder) { b.file(volume.Root, "f", "contents") }

func deadline(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// keepReading reads in several goroutines, until the returned function closes the volume.
func keepReading(ctx context.Context, t *testing.T, v *lrcfs.Volume) (stop func()) {
	var readers sync.WaitGroup
	for range 3 {
		readers.Go(func() {
			for ctx.Err() == nil {
				got, err := fs.ReadFile(v.FS(), "f")
				if err != nil || string(got) != "contents" {
					wantError(t, "reading "+string(got), err, fs.ErrClosed)
					return
				}
			}
			t.Error("reading went on until the deadline")
		})
	}
	return func() {
		wantError(t, "Close", v.Close(), nil)
		readers.Wait()
	}
}

func TestEverythingFailsAfterClose(t *testing.T) {
	v, ctx := open(t, newVolume(t, oneFile), lrcfs.Options{}), deadline(t)
	f, err := v.FS().Open("f")
	check(t, err)
	dir, err := v.FS().Open(".")
	check(t, err)
	keepReading(ctx, t, v)()
	for call, err := range map[string]error{
		"Open": failure(v.FS().Open("f")), "Stat": failure(fs.Stat(v.FS(), ".")), "Snapshot": failure(v.Snapshot("s")),
		"Read": failure(f.Read(make([]byte, 1))), "Seek": failure(f.(io.Seeker).Seek(0, io.SeekStart)),
		"ReadDir": failure(dir.(fs.ReadDirFile).ReadDir(1)), "Status": failure(v.Status(ctx)), "Repair": failure(v.Repair(ctx)),
		"Scrub": failure(v.Scrub(ctx)), "Mount": v.Mount(ctx, t.TempDir(), lrcfs.MountOptions{}), "Close": v.Close(),
	} {
		wantError(t, call, err, fs.ErrClosed)
	}
}

func TestAnOpenFileOutlastsTheHolder(t *testing.T) {
	path := newVolume(t, oneFile)
	holder, guest := open(t, path, lrcfs.Options{}), open(t, path, lrcfs.Options{})
	f, err := guest.FS().Open("f")
	check(t, err)
	check(t, holder.Close())
	if got, err := io.ReadAll(f); err != nil || string(got) != "contents" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestBusyReadersMakeWayForRepairAndScrub(t *testing.T) {
	path, ctx := newVolume(t, oneFile), deadline(t)
	check(t, os.RemoveAll(filepath.Join(filepath.Dir(path), "1")))
	other, v := open(t, path, lrcfs.Options{ReadOnly: true}), open(t, path, lrcfs.Options{})
	defer keepReading(ctx, t, other)()
	defer keepReading(ctx, t, v)()
	if s, err := v.Status(ctx); err != nil || s.State != "degraded" || s.Nodes[1].State != "missing" {
		t.Fatalf("before: %+v, %v", s, err)
	}
	if r, err := v.Repair(ctx); err != nil || r.WrittenBytes == 0 {
		t.Errorf("repair: %+v, %v", r, err)
	}
	if r, err := v.Scrub(ctx); err != nil || r.CheckedBytes == 0 || r.DamagedBlocks != 0 {
		t.Errorf("scrub: %+v, %v", r, err)
	}
	if s, err := other.Status(ctx); err != nil || s.State != "healthy" {
		t.Errorf("after: %+v, %v", s, err)
	}
}

func TestRefusals(t *testing.T) {
	path, ctx := newVolume(t, oneFile), deadline(t)
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	wantError(t, "a cancelled Open", failure(lrcfs.Open(cancelled, path, lrcfs.Options{})), context.Canceled)

	brief, cancel := context.WithCancel(ctx)
	v, err := lrcfs.Open(brief, path, lrcfs.Options{Salvage: true})
	cancel()
	check(t, err)
	wantContents(t, v.FS(), "f", "contents")
	wantError(t, "a cancelled Status", failure(v.Status(cancelled)), context.Canceled)
	wantError(t, "Repair", failure(v.Repair(ctx)), syscall.EROFS)
	wantError(t, "Scrub", failure(v.Scrub(ctx)), syscall.EROFS)
	if _, err := lrcfs.Open(ctx, path, lrcfs.Options{}); err == nil {
		t.Error("a salvaged state was shown unasked")
	}
	check(t, v.Close())

	dir := filepath.Dir(path)
	check(t, errors.Join(os.RemoveAll(dir+"/0"), os.RemoveAll(dir+"/1"), os.RemoveAll(dir+"/2")))
	if _, err := lrcfs.Open(ctx, path, lrcfs.Options{}); err == nil {
		t.Error("one node of four opened")
	}
}
