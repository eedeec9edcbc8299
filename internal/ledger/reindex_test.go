package ledger_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

func (d *dictionary) wantCheck(want bool) {
	d.t.Helper()
	if rebuilt, err := d.Ledger.CheckIndex(d.t.Context()); rebuilt != want || err != nil {
		d.t.Fatalf("the check gives %v, %v; want %v", rebuilt, err, want)
	}
}

func TestCheckIndexLooksPastTheCache(t *testing.T) {
	d := newDictionary(t)
	d.wantCheck(false) // which leaves every block in the cache
	d.ruin()
	d.wantCheck(true)
	d.wantCheck(false)
	d.audit()
}

func TestWrongEntriesAreFoundByTheDigest(t *testing.T) {
	d := newDictionary(t)
	d.Ledger.Poison(word(1), []byte("wrong"))
	d.wantCheck(true)
	d.must(d.lookUpAll())

	d.Ledger.Poison(word(2), []byte("wrong"))
	d.must(d.Ledger.Compact(t.Context(), nil))
	d.wantCheck(false)
	d.audit()
}

func TestWrongSegmentTableIsRebuiltInTheSameOpen(t *testing.T) {
	d := newDictionary(t)
	d.Ledger.Poison("Swrong", []byte("wrong"))
	d.Reopen()
	d.wantCheck(false)
	d.audit()
}

// Release 1 made such commits from an index that had rotted.
func TestCommitWithAWrongDigestIsPutRight(t *testing.T) {
	for name, notice := range map[string]func(*dictionary){
		"by a check": func(d *dictionary) { d.wantCheck(true) },
		"by an open": func(d *dictionary) { d.Crash() },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDictionary(t)
			d.Ledger.Poison(word(1), []byte("wrong"))
			d.keys[word(1)] = "right"
			d.must(d.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
				tx.Put(word(1), []byte("right"))
				return nil
			}), d.Ledger.Sync())
			notice(d)
			d.must(d.Ledger.Compact(t.Context(), nil))
			d.wantCheck(false)
			d.audit()
		})
	}
}

func TestDamageWhileTheNodesCannotHelp(t *testing.T) {
	d := newDictionary(t)
	reconcile := d.hideCheckpoints()
	d.ruin()
	d.keys["w pending"] = "kept"
	d.must(d.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		for key, value := range d.keys {
			tx.Put(key, []byte(value))
		}
		return nil
	}))
	for _, err := range []error{d.scanAll(), d.Ledger.Sync()} {
		if errno, _ := errors.AsType[syscall.Errno](err); errno != syscall.EIO {
			t.Errorf("got %v, want EIO", err)
		}
	}
	reconcile()
	d.must(d.Ledger.Sync())
	d.audit()
}
