package ledger_test

import (
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

func TestReadersInOrderKeepSlowDisksBusy(t *testing.T) {
	for _, readers := range []uint64{1, 4} {
		t.Run(fmt.Sprint(readers), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { readFromSlowDisks(t, readers) })
		})
	}
}

func readFromSlowDisks(t *testing.T, readers uint64) {
	const step, readTakes = 1 << 20, 40 * time.Millisecond
	total := (128 + 64*int(readers)) << 20 // each reader takes a while to get going
	s := &shelf{Rig: ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true}), t: t}
	size, zeros := int64(total)/int64(readers), make([]byte, step)
	for object := range readers {
		for off := int64(0); off < size; off += step {
			s.must(s.Ledger.Update(ledger.Need{Bytes: step}, func(tx *ledger.Tx) error {
				_, err := tx.Write(object, off, zeros)
				return err
			}))
		}
	}
	s.must(s.Ledger.Sync())
	var reads atomic.Int64
	for _, n := range s.Nodes {
		arm := make(chan struct{}, 1)
		n.SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpRead {
				reads.Add(1)
				arm <- struct{}{}
				time.Sleep(readTakes)
				<-arm
			}
			return nil
		})
	}

	start := time.Now()
	var g errgroup.Group
	for object := range readers {
		g.Go(func() (err error) {
			buf := make([]byte, step)
			for off := int64(0); off < size && err == nil; off += step {
				_, err = s.Ledger.Read(ledger.Live, object, off, buf, func(*ledger.Reader) (int64, error) { return size, nil })
			}
			return err
		})
	}
	s.must(g.Wait())
	needed := 4 * total / s.Store.FrameSize() // four nodes hold a frame's data
	busy := float64(needed) * readTakes.Seconds() / float64(len(s.Nodes)) / time.Since(start).Seconds()
	t.Logf("the disks did useful work for %.0f%% of the time, in %d reads where %d would do", 100*busy, reads.Load(), needed)
	if busy < 0.7 || reads.Load() > int64(needed*5/4) {
		t.Error("want 70% at least, and a quarter more reads at most")
	}
	time.Sleep(time.Minute)
}
