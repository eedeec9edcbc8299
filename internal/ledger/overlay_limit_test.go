package ledger_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
)

func TestJournalLargerThanMemoryRebuildsTheIndex(t *testing.T) {
	r := ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true})
	for i := range 30 {
		err := r.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
			tx.Put(fmt.Sprint("key", r.Rand.IntN(12)), fmt.Append(nil, i))
			tx.Delete(fmt.Sprint("key", r.Rand.IntN(24)))
			return nil
		})
		if err := errors.Join(err, r.Ledger.Sync()); err != nil {
			t.Fatal(err)
		}
	}
	for _, memory := range []int{0, 1, 300, 1 << 20} {
		if same, err := r.Ledger.RebuildsWithin(memory); !same || err != nil {
			t.Errorf("with %d bytes: same %v, error %v", memory, same, err)
		}
	}
}
