package volume

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
)

func TestFormat(t *testing.T) {
	wantError(t, failure(Open(ledgertest.New(t).Ledger, zerolog.Nop())), errUnformatted)

	f := newFixture(t)
	f.crash()
	if Format(f.rig.Ledger, 0, 0) == nil {
		t.Error("a second Format succeeded")
	}
	equal(t, "the root's owner", f.stat(Root).Owner, Owner{UID: 10, GID: 20})
	usage := must(f.Usage())(t)
	equal(t, "the inodes in use", usage.Inodes-usage.FreeInodes, 1)
}

func TestStorageErrorsDoNotPoseAsAnswers(t *testing.T) {
	f := newFixture(t)
	for cause, want := range map[error]syscall.Errno{
		syscall.ENOENT: syscall.EIO,
		&os.PathError{Op: "open", Path: "segment", Err: syscall.EACCES}: syscall.EIO,
		fmt.Errorf("node 3: %w", syscall.ENOSPC):                        syscall.ENOSPC,
		fmt.Errorf("no quorum: %w", syscall.EROFS):                      syscall.EROFS,
	} {
		wantError(t, f.errno("test", Root, cause), want)
	}
	equal(t, "the count of log lines", strings.Count(f.logged.String(), "\n"), 2)
	f.logged.Reset()
}

func TestDamageIsContainedAndLoggedWithoutNames(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "telltale", nil)
	f.file(Root, "sound", nil)
	defer f.forge(inodeKey(ino), []byte{0xff})()
	wantError(t, failure(f.Lookup(Root, "telltale")), syscall.EIO)
	if log := f.logged.String(); !strings.Contains(log, "malformed") || strings.Contains(log, "telltale") {
		t.Errorf("logged %q", log)
	}
	f.logged.Reset()

	var listed []string
	check(t, f.List(Root, dotDotCookie, true, func(e Entry) bool {
		listed = append(listed, fmt.Sprint(e.Name, " ", e.Held))
		return true
	}))
	equal(t, "the listing", strings.Join(listed, ", "), "telltale false, sound true")
}

func TestSnapshots(t *testing.T) {
	f := newFixture(t)
	ino := f.file(f.mkdir(Root, "d"), "f", []byte("old"))
	check(t, errors.Join(f.rig.Ledger.CreateSnapshot("z"), f.rig.Ledger.CreateSnapshot("a")))
	must(f.Write(Target{Ino: ino}, []byte("newer")))(t)
	equal(t, "the snapshots", f.names(Snapshots), "z a")
	equal(t, "the root", f.names(Root), "d")

	frozen := Root
	for _, name := range []string{SnapshotsName, "z", "d", "f"} {
		frozen = must(f.Lookup(frozen, name))(t).Ino
	}
	equal(t, "the inode", frozen.local(), ino)
	f.wantContent(frozen, []byte("old"))
	wantError(t, failure(f.Write(Target{Ino: frozen}, []byte("x"))), syscall.EROFS)
	wantError(t, failure(f.Lookup(Root.in(frozen.snapshot()), SnapshotsName)), syscall.ENOENT)

	must(f.Lookup(Snapshots, "a"))(t)
	gone := make(chan int, 1)
	f.OnSnapshotChange(func(_ string, inos []Ino) { gone <- len(inos) })
	check(t, f.rig.Ledger.DeleteSnapshot("z"))
	equal(t, "the count of stale inodes", <-gone, 3)
	wantError(t, failure(f.Stat(frozen)), syscall.ESTALE)
}

func TestPaths(t *testing.T) {
	f := newFixture(t)
	dir := f.mkdir(f.mkdir(Root, "a"), "b")
	linked, removed := f.file(dir, "f", nil), f.file(Root, "removed", nil)
	f.file(dir, "other", nil)
	must(f.Link(linked, Root, "link"))(t)
	check(t, f.rig.Ledger.CreateSnapshot("s"))
	check(t, f.Unlink(Root, "removed"))
	paths := func(snap ledger.SnapshotID) string {
		return strings.Join(must(f.Paths(snap, []uint64{linked.object(), removed.object()}))(t), " ")
	}
	equal(t, "the paths", paths(ledger.Live), "a/b/f link")
	equal(t, "the paths", paths(f.rig.Ledger.Snapshots()[0].ID), ".snapshots/s/a/b/f .snapshots/s/link .snapshots/s/removed")
}

func BenchmarkCreate(b *testing.B) {
	f := newFixture(b)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if _, err := f.Create(Root, fmt.Sprint("file", i), fileSpec); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkLookup(b *testing.B) {
	f := newFixture(b)
	f.file(Root, "file", nil)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := f.Lookup(Root, "file"); err != nil {
			b.Fatal(err)
		}
	}
}
