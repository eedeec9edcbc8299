package repair_test

import (
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/await"
)

// duringProbeOfEmptyMountPoint unplugs node 2 just as a probe turns to it, and
// keeps the probe there until write has either ended or waits for it in the
// given function of the fleet. It reports whether the node was written to.
func (v *volume) duringProbeOfEmptyMountPoint(probe, write func(), waitsIn string) bool {
	var once sync.Once
	var written, ended atomic.Bool
	looking, resume, done := make(chan struct{}), make(chan struct{}), make(chan struct{}, 2)
	release := sync.OnceFunc(func() { close(resume) })
	defer release()
	v.nodes[2].SetHook(func(op nodetest.Op) error {
		if op.Kind.Mutates() {
			written.Store(true)
		} else if op.Kind == nodetest.OpProbe {
			once.Do(func() {
				v.nodes[2].Empty()
				v.nodes[2].SetFilesystem(2)
				close(looking)
				<-resume
			})
		}
		return nil
	})
	go func() {
		defer func() { done <- struct{}{} }()
		probe()
	}()
	await.Receive(v.t, looking)
	go func() {
		defer func() { done <- struct{}{} }()
		defer ended.Store(true)
		write()
	}()
	await.Until(v.t, "the write to reach the node", func() bool {
		return ended.Load() || await.Parked("sync.RWMutex.RLock", waitsIn)
	})
	release()
	await.Receive(v.t, done)
	await.Receive(v.t, done)
	return written.Load()
}

// A probe turns to whatever directory is at the location, some time before it
// has seen that this is not the node.
func TestNothingIsWrittenWhereAProbeIsLooking(t *testing.T) {
	v := newVolume(t, stripe.Options{})
	v.write(1)
	if v.duringProbeOfEmptyMountPoint(func() { v.fleet.Probe(t.Context()) }, func() { v.write(1) }, ".changeName") {
		t.Error("the bare mount point was written to")
	}
	v.verify()
}

// A probe that overlaps the writing of an identity goes by the one being
// written, which must not hide that the disk has gone.
func TestNoIdentityIsWrittenWhereAProbeIsLooking(t *testing.T) {
	v := newVolume(t, stripe.Options{})
	v.duringProbeOfEmptyMountPoint(v.fleet.ProbeSpace, v.store.Close, ".saveIdentity")
	if len(v.nodes[2].Files()) > 0 {
		t.Error("the bare mount point was written to")
	}
	v.expectState(2, fleet.Offline, "not mounted")
}

// The part of a file that has been checked is copied into its replacement, and
// may have gone by then.
func TestFileCutShortWhileItIsCheckedIsNotFilledWithZeros(t *testing.T) {
	t.Parallel()
	v := newVolume(t, stripe.Options{})
	id := v.write(1, 1)
	want := v.shares()
	segment, _ := v.fleet.Segment(id)
	cut := sync.OnceFunc(func() { v.nodes[2].SetFile(id.String(), nil) })
	_, err := v.store.Restore(segment, lrc.All(len(v.nodes)), func(int64) error {
		cut()
		return nil
	})
	v.must(err)
	v.repair()
	v.expectShares(want)
}
