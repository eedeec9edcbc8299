package ledger_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

func TestOneReaderKeepsSlowDisksBusy(t *testing.T) {
	const size, step, readTakes = 192 << 20, 1 << 20, 40 * time.Millisecond
	synctest.Test(t, func(t *testing.T) {
		s := &shelf{Rig: ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true}), t: t}
		buf := make([]byte, step)
		for off := int64(0); off < size; off += step {
			s.must(s.Ledger.Update(ledger.Need{Bytes: step}, func(tx *ledger.Tx) error {
				_, err := tx.Write(0, off, buf)
				return err
			}))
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
		for off := int64(0); off < size; off += step {
			_, err := s.Ledger.Read(ledger.Live, 0, off, buf, func(*ledger.Reader) (int64, error) { return size, nil })
			s.must(err)
		}
		needed := 4 * size / s.Store.FrameSize() // four nodes hold a frame's data
		busy := float64(needed) * readTakes.Seconds() / float64(len(s.Nodes)) / time.Since(start).Seconds()
		if busy < 0.7 || reads.Load() > int64(needed*5/4) {
			t.Errorf("the disks did useful work for %.0f%% of the time, in %d reads where %d would do", 100*busy, reads.Load(), needed)
		}
		time.Sleep(time.Minute)
	})
}
