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

func TestReadingInOrderKeepsSlowDisksBusy(t *testing.T) {
	const total, step, readTakes = 192 << 20, 1 << 20, 40 * time.Millisecond
	for _, readers := range []int{1, 4} {
		t.Run(fmt.Sprint(readers, " readers"), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				rig, size := ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true}), int64(total/readers)
				s := &shelf{Rig: rig, t: t}
				for off := int64(0); off < total; off += step {
					s.must(rig.Ledger.Update(ledger.Need{Bytes: step}, func(tx *ledger.Tx) error {
						_, err := tx.Write(uint64(off/size), off%size, make([]byte, step))
						return err
					}))
				}
				s.must(rig.Ledger.Sync())
				var reads atomic.Int64
				for _, n := range rig.Nodes {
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

				var g errgroup.Group
				start := time.Now()
				for object := range uint64(readers) {
					g.Go(func() (err error) {
						buf := make([]byte, step)
						for off := int64(0); off < size && err == nil; off += step {
							_, err = rig.Ledger.Read(ledger.Live, object, off, buf, func(*ledger.Reader) (int64, error) { return size, nil })
						}
						return err
					})
				}
				s.must(g.Wait())
				needed := 4 * total / rig.Store.FrameSize() // four nodes hold a frame's data
				busy := float64(needed) * readTakes.Seconds() / float64(len(rig.Nodes)) / time.Since(start).Seconds()
				if busy < 0.7 || reads.Load() > int64(needed*5/4) {
					t.Errorf("the disks did useful work for %.0f%% of the time, in %d reads where %d would do", 100*busy, reads.Load(), needed)
				}
				time.Sleep(time.Minute)
			})
		})
	}
}
