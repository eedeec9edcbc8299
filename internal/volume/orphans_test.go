package volume

import (
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// awaitReaper returns once the reaper has dealt with all that was queued before.
func (f *fixture) awaitReaper() {
	ino := must(f.CreateUnnamed(Root, fileSpec))(f.tb).Ino
	f.Forget(ino, 1)
	f.awaitFreed(ino)
}

func TestOrphanLivesUntilItsLastReferenceIsGone(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", []byte("data"))
	check(t, f.SetXattr(ino, "user.a", nil, XattrMode{}, false))
	must(f.Lookup(Root, "f"))(t)
	check(t, f.List(Root, 0, true, func(Entry) bool { return true }))
	check(t, f.List(Root, 0, true, func(e Entry) bool { return !e.Held }))
	check(t, f.Unlink(Root, "f"))

	f.Forget(ino, 2)
	f.awaitReaper()
	f.wantContent(ino, []byte("data"))
	f.Forget(ino, 1)
	f.awaitFreed(ino)
}

func TestOrphansAreFreedAfterACrash(t *testing.T) {
	f := newFixture(t)
	unlinked, unnamed := f.file(Root, "f", randomBytes(100_000)), must(f.CreateUnnamed(Root, fileSpec))(t).Ino
	check(t, f.Unlink(Root, "f"))
	check(t, f.Sync())
	f.crash()
	f.awaitFreed(unlinked)
	f.awaitFreed(unnamed)
}

func TestUnnamedFileSurvivesOnceLinked(t *testing.T) {
	f := newFixture(t)
	ino := must(f.CreateUnnamed(Root, fileSpec))(t).Ino
	must(f.Write(Target{Ino: ino}, []byte("data")))(t)
	must(f.Link(ino, Root, "f"))(t)
	f.Forget(ino, 2)
	f.awaitReaper()
	f.reopen()
	f.wantContent(ino, []byte("data"))
}

func TestHugeOrphanIsFreedInSteps(t *testing.T) {
	f := newFixture(t)
	const piece, start = 1 << 20, 1 << 45
	src, ino := f.file(Root, "src", randomBytes(piece)), f.file(Root, "huge", nil)
	for off := int64(0); off < 2*stepBlocks*BlockSize+piece; off += piece {
		must(f.Copy(Target{Ino: ino, Offset: start + off}, src, 0, piece))(t)
	}
	check(t, f.Unlink(Root, "huge"))
	before := f.stat(ino).Blocks
	check(t, f.update("test", ino, ledger.Need{Frees: true}, func(c *change) error { return failure(c.freeStep(ino, 0)) }))
	equal(t, "the blocks freed in one step", before-f.stat(ino).Blocks, stepBlocks)

	check(t, f.Sync())
	f.crash()
	f.awaitFreed(ino)
	f.wantContent(src, randomBytes(piece))
}

func TestOrphanWaitsForAQuorum(t *testing.T) { synctest.Test(t, orphanWaitsForAQuorum) }

func orphanWaitsForAQuorum(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", []byte("data"))
	check(t, f.Unlink(Root, "f"))
	check(t, f.Sync())
	setOffline := func(offline bool) {
		for _, n := range f.rig.Nodes[:6] {
			n.SetOffline(offline)
		}
		f.rig.Fleet.Probe(t.Context())
	}
	setOffline(true)
	wantError(t, f.CheckWritable(Root), syscall.EROFS)
	wantError(t, failure(f.Create(Root, "new", fileSpec)), syscall.EROFS)
	f.Forget(ino, 1)
	time.Sleep(reapPause) // of the test's own clock
	synctest.Wait()
	equal(t, "the orphans that the reaper has not tried", len(f.refs.dequeue()), 0)
	equal(t, "the size", f.stat(ino).Size, 4)
	setOffline(false)
	f.awaitFreed(ino)
}

func TestFailureToFreeIsRetried(t *testing.T) {
	f := newFixture(t)
	ino := f.file(Root, "f", []byte("data"))
	check(t, f.Unlink(Root, "f"))
	restore := f.forge(inodeKey(ino), []byte{0xff})
	f.Forget(ino, 1)
	f.awaitReaper()
	wantError(t, failure(f.Stat(ino)), syscall.EIO)
	restore()
	f.awaitFreed(ino)
	f.logged.Reset()
}
