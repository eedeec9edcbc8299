package ledger_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
)

// A chunk cannot be defragmented while the volume is full or a part of it is
// unreadable, and its extents must never outgrow a record of the journal.
func TestChunkIsNeverCutIntoMorePiecesThanARecordHolds(t *testing.T) {
	t.Parallel()
	r := ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true})
	err := r.Ledger.Update(ledger.Need{Bytes: 1}, func(tx *ledger.Tx) error {
		_, err := tx.Write(1, 0, []byte{1})
		for n := int64(2); n < 1<<18 && err == nil; n *= 2 {
			_, err = tx.Clone(ledger.Live, 1, 0, 1, n, n)
		}
		return err
	})
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got error %v, want ENOSPC", err)
	}
	r.Reopen()
}
