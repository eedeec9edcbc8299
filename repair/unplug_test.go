package repair_test

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

// A probe turns to whatever directory is at the location, some time before it
// has seen that this is not the node.
func TestNothingIsWrittenWhereAProbeIsLooking(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.write(1)
	var once sync.Once
	var written atomic.Bool
	looking, done := make(chan struct{}), make(chan struct{})
	v.nodes[2].SetHook(func(op nodetest.Op) error {
		if op.Kind.Mutates() {
			written.Store(true)
		} else if op.Kind == nodetest.OpProbe {
			once.Do(func() {
				v.nodes[2].Empty()
				v.nodes[2].SetFilesystem(2)
				close(looking)
				time.Sleep(200 * time.Millisecond) // a write that is not held back needs far less
			})
		}
		return nil
	})
	go func() {
		defer close(done)
		v.fleet.Probe(t.Context())
	}()
	<-looking
	v.write(1)
	if <-done; written.Load() {
		t.Error("the bare mount point was written to")
	}
	v.verify()
}

// A probe that overlaps the writing of an identity goes by the one being
// written, which must not hide that the disk has gone.
func TestNoIdentityIsWrittenWhereAProbeIsLooking(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	var once sync.Once
	looking, done := make(chan struct{}), make(chan struct{})
	v.nodes[2].SetHook(func(op nodetest.Op) error {
		if op.Kind == nodetest.OpProbe {
			once.Do(func() {
				v.nodes[2].Empty()
				v.nodes[2].SetFilesystem(2)
				close(looking)
				time.Sleep(200 * time.Millisecond) // for the write to begin
			})
		}
		return nil
	})
	go func() {
		defer close(done)
		v.fleet.ProbeSpace()
	}()
	<-looking
	v.store.Close()
	if <-done; len(v.nodes[2].Files()) > 0 {
		t.Error("the bare mount point was written to")
	}
	v.expectState(2, fleet.Offline, "not mounted")
}

// The part of a file that has been checked is copied into its replacement, and
// may have gone by then.
func TestFileCutShortWhileItIsCheckedIsNotFilledWithZeros(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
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
