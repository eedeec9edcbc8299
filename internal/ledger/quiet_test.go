package ledger_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
)

func TestCommitFollowsAPauseAndNotEachUpdate(t *testing.T) {
	for _, c := range []struct {
		whenQuiet bool
		pause     time.Duration
		kept      bool
	}{{true, 250 * time.Millisecond, true}, {true, 0, false}, {false, 500 * time.Millisecond, false}} {
		synctest.Test(t, func(t *testing.T) {
			rig := ledgertest.NewWith(t, ledgertest.Default, ledger.Options{CommitWhenQuiet: c.whenQuiet})
			for i := range 20 {
				time.Sleep(50 * time.Millisecond)
				if err := rig.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
					tx.Put("key", []byte{byte(i)})
					return nil
				}); err != nil {
					t.Fatal(err)
				}
			}
			time.Sleep(c.pause)
			synctest.Wait()
			rig.Crash()
			var value []byte
			err := rig.Ledger.View(ledger.Live, func(r *ledger.Reader) (err error) {
				value, err = r.Get("key")
				return err
			})
			if err != nil || (value != nil) != c.kept || c.kept && value[0] != 19 {
				t.Errorf("%+v: the key has %v, %v", c, value, err)
			}
		})
	}
}
