package ledger_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// A dictionary is a ledger with its index on disk, and the keys that it should hold.
type dictionary struct {
	*shelf
	dir  string
	keys map[string]string
}

const dictionaryKeys = 600

func word(i int) string { return fmt.Sprintf("w%04d", i) }

// newDictionary leaves an index of two tables, of which little is cached.
func newDictionary(t *testing.T) *dictionary {
	d := &dictionary{dir: t.TempDir(), keys: map[string]string{}}
	d.shelf = newShelfWithIndex(t, 0, d.dir)
	d.change(dictionaryKeys)
	d.must(d.write(0, 0, d.noise[:20_000]), d.Ledger.Compact(t.Context(), nil))
	d.Reopen()
	d.change(dictionaryKeys / 4)
	d.Reopen()
	return d
}

// change commits so many random changes.
func (d *dictionary) change(count int) {
	d.t.Helper()
	d.must(d.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		for range count {
			key := word(d.Rand.IntN(dictionaryKeys))
			if d.Rand.IntN(5) == 0 {
				tx.Delete(key)
				delete(d.keys, key)
			} else {
				d.keys[key] = fmt.Sprintf("%060d", d.Rand.Uint64())
				tx.Put(key, []byte(d.keys[key]))
			}
		}
		return nil
	}), d.Ledger.Sync())
}

func (d *dictionary) lookUpAll() error {
	return d.Ledger.View(ledger.Live, func(r *ledger.Reader) error {
		for i := range dictionaryKeys {
			value, err := r.Get(word(i))
			if err != nil {
				return err
			}
			if want := d.keys[word(i)]; string(value) != want {
				d.t.Errorf("%s is %q, want %q", word(i), value, want)
				break
			}
		}
		return nil
	})
}

func (d *dictionary) scanAll() error {
	var got, want []string
	for _, key := range slices.Sorted(maps.Keys(d.keys)) {
		want = append(want, key+d.keys[key])
	}
	err := d.Ledger.View(ledger.Live, func(r *ledger.Reader) error {
		return r.Scan("w", "", func(key string, value []byte) bool {
			got = append(got, key+string(value))
			return true
		})
	})
	if err == nil && !slices.Equal(got, want) {
		d.t.Errorf("a scan gives %d entries that are not the %d wanted", len(got), len(want))
	}
	return err
}

// audit checks what the ledger answers, and then what it has committed.
func (d *dictionary) audit() {
	d.t.Helper()
	d.must(d.lookUpAll(), d.scanAll(), d.compare(ledger.Live, 0, 0, d.objects[0]))
	d.Close()
	d.must(os.RemoveAll(d.dir), d.Open())
	d.must(d.scanAll(), d.compare(ledger.Live, 0, 0, d.objects[0]))
}

func TestDamageToAnyIndexFileIsInvisible(t *testing.T) {
	t.Parallel()
	firstCalls := []struct {
		name string
		call func(*dictionary)
	}{
		{"look-ups", func(d *dictionary) { d.must(d.lookUpAll()) }},
		{"a scan", func(d *dictionary) { d.must(d.scanAll()) }},
		{"a commit", func(d *dictionary) { d.change(dictionaryKeys) }},
		{"a compaction", func(d *dictionary) { d.must(d.Ledger.Compact(d.t.Context(), nil)) }},
		{"a remount", func(d *dictionary) { d.Reopen() }},
	}
	for seed, rot := range ledgertest.Rots {
		t.Run(rot.Name, func(t *testing.T) {
			d, rng := newDictionary(t), rand.New(rand.NewPCG(uint64(seed), 0))
			for _, first := range firstCalls {
				for file := range 3 { // two tables and the catalog
					mounted := rng.IntN(3) > 0
					t.Logf("file %d before %s, mounted: %v", file, first.name, mounted)
					if !mounted {
						d.Close()
					}
					d.must(rot.Do(rng, ledgertest.IndexFiles(d.dir)[file]))
					if !mounted {
						d.must(d.Open())
					}
					first.call(d)
					d.audit()
					d.change(dictionaryKeys / 4)
					d.Reopen()
					if t.Failed() {
						return
					}
				}
			}
		})
	}
}

// ruin cuts the largest table short.
func (d *dictionary) ruin() { d.must(os.Truncate(ledgertest.IndexFiles(d.dir)[0], 100)) }

// hideCheckpoints fails every read of a checkpoint, until restore is called.
func (d *dictionary) hideCheckpoints() (restore func()) {
	setHook := func(hook func(nodetest.Op) error) {
		for _, n := range d.Nodes {
			n.SetHook(hook)
		}
	}
	setHook(func(op nodetest.Op) error {
		if op.Kind == nodetest.OpRead && strings.HasSuffix(op.Name, ".checkpoint") {
			return syscall.EIO
		}
		return nil
	})
	return func() {
		setHook(nil)
		if d.Fleet != nil {
			d.Fleet.Probe(d.t.Context())
		}
	}
}

func TestFailedOpenDeletesNoIndex(t *testing.T) {
	d := newDictionary(t)
	d.Close()
	d.Options.IndexDir = t.TempDir()
	d.must(d.Open())
	d.change(1)
	d.must(d.Ledger.Compact(t.Context(), nil)) // so that no journal leads on from the first index
	d.Close()
	d.Options.IndexDir = d.dir
	before := ledgertest.IndexFiles(d.dir)

	restore := d.hideCheckpoints()
	if err := d.Open(); err == nil {
		t.Fatal("the volume opens with neither an index nor a checkpoint")
	}
	if after := ledgertest.IndexFiles(d.dir); !slices.Equal(before, after) {
		t.Errorf("the index went from %q to %q", before, after)
	}
	restore()
	d.must(d.Open())
	if _, err := os.Stat(before[0]); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the old index outlives its replacement: %v", err)
	}
	d.audit()
}

func TestCleanIndexOpensWithoutACheckpoint(t *testing.T) {
	d := newDictionary(t)
	d.Close()
	d.hideCheckpoints()
	d.must(d.Open())
	d.must(d.lookUpAll(), d.scanAll())
}
