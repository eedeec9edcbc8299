package index

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
)

// The largest entry, which is well beyond the ledger's.
const (
	maxKey   = 60_000
	maxValue = 900 << 10
)

var stamp = []byte("commit 7")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onDisk(t testing.TB) Options { return Options{Dir: t.TempDir() + "/index", Key: [32]byte{1}} }

func mustOpen(t testing.TB, o Options, wantFresh bool) *Index {
	t.Helper()
	x, fresh, err := Open(o, stamp)
	must(t, err)
	t.Cleanup(func() { must(t, x.Close(nil)) })
	if fresh != wantFresh {
		t.Fatalf("fresh is %v, want %v", fresh, wantFresh)
	}
	return x
}

// inBothModes runs a test in memory and on disk.
func inBothModes(t *testing.T, test func(*testing.T, *Index)) {
	t.Run("memory", func(t *testing.T) { test(t, mustOpen(t, Options{}, true)) })
	t.Run("disk", func(t *testing.T) { test(t, mustOpen(t, onDisk(t), true)) })
}

// push moves all changes one layer down: from active to frozen to the database.
func push(t testing.TB, x *Index) {
	x.work.Lock()
	defer x.work.Unlock()
	switch {
	case x.base == nil:
	case x.frozen != nil:
		must(t, x.flush(1))
	case x.active.size > 0:
		x.mu.Lock()
		x.frozen, x.active, x.stable = x.active, newLayer(), nil
		x.mu.Unlock()
	}
}

type reader interface {
	Get(key string) ([]byte, error)
	Scan(prefix, from string, fn func(key string, value []byte) bool) error
}

// A model is what an index should hold.
type model map[string][]byte

func (m model) apply(x *Index, batch ...Entry) {
	for _, e := range batch {
		m[e.Key] = e.Value
	}
	x.Advance(batch, m.source(), nil)
}

// source stands for the nodes, which hold the model as it is now.
func (m model) source() Source {
	held := maps.Clone(m)
	return func(fresh *Index) error {
		var sorted []Entry
		for _, key := range slices.Sorted(maps.Keys(held)) {
			sorted = append(sorted, Entry{key, held[key]})
		}
		_, err := load(fresh, sorted)
		return err
	}
}

// check compares a scan, and a Get of every key in its range that was ever used.
func (m model) check(t testing.TB, r reader, prefix, from string) {
	t.Helper()
	var got, want []Entry
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if !strings.HasPrefix(key, prefix) || key < from {
			continue
		}
		value, err := r.Get(key)
		if err != nil || !bytes.Equal(value, m[key]) || (value == nil) != (m[key] == nil) {
			t.Fatalf("Get(%q) = %.20q, %v; want %.20q", key, value, err, m[key])
		}
		if value != nil {
			want = append(want, Entry{key, value})
		}
	}
	must(t, r.Scan(prefix, from, func(key string, value []byte) bool {
		got = append(got, Entry{key, value})
		return true
	}))
	if !slices.EqualFunc(got, want, func(a, b Entry) bool { return a.Key == b.Key && bytes.Equal(a.Value, b.Value) }) {
		t.Fatalf("Scan(%q, %q) gave %d entries that are not the %d wanted", prefix, from, len(got), len(want))
	}
}

// numbered returns ascending entries with values of the given size.
func numbered(first, count, size int) []Entry {
	batch := make([]Entry, count)
	for i := range batch {
		key := fmt.Sprintf("%08d", first+i)
		batch[i] = Entry{key, bytes.Repeat([]byte(key), size/len(key))}
	}
	return batch
}

// loadBatches loads the batches that next returns, until an empty one.
func loadBatches(x *Index, next func() ([]Entry, error)) error {
	var batch []Entry
	return x.Load(CursorFunc(func() (e *Entry, err error) {
		if len(batch) == 0 {
			batch, err = next()
		}
		if len(batch) > 0 {
			e, batch = &batch[0], batch[1:]
		}
		return e, err
	}))
}

func load(x *Index, batches ...[]Entry) (model, error) {
	m := model{}
	return m, loadBatches(x, func() (batch []Entry, err error) {
		if len(batches) > 0 {
			batch, batches = batches[0], batches[1:]
		}
		for _, e := range batch {
			m[e.Key] = e.Value
		}
		return batch, nil
	})
}

func TestAgainstAMap(t *testing.T) {
	inBothModes(t, func(t *testing.T, x *Index) {
		rng := rand.New(rand.NewPCG(1, 2))
		randomKey := func(maxLen int) (key string) {
			for range rng.IntN(maxLen + 1) {
				key += []string{"\x00", "a", keyPrefix, "\xff"}[rng.IntN(4)]
			}
			return key
		}
		m, viewed, view := model{}, model{}, x.View()
		for step := range 1000 {
			var batch []Entry
			for i := range rng.IntN(8) {
				batch = append(batch, Entry{randomKey(4), [][]byte{nil, fmt.Append(nil, step, i)}[min(rng.IntN(3), 1)]})
			}
			m.apply(x, batch...)
			if rng.IntN(10) == 0 {
				push(t, x)
			}
			if step%400 == 399 {
				must(t, x.Rekey([32]byte{byte(step)}))
			}
			m.check(t, x, randomKey(2), randomKey(3))
			if rng.IntN(40) == 0 {
				viewed.check(t, view, "", "")
				view.Close()
				viewed, view = maps.Clone(m), x.View()
			}
		}
		view.Close()
	})
}

// Keys fill several tables, with old versions, tombstones and large values.
func TestOverlappingTablesAgreeWithAMap(t *testing.T) {
	x, rng, m := mustOpen(t, onDisk(t), true), rand.New(rand.NewPCG(3, 4)), model{}
	key := func(i int) string { return fmt.Sprintf("%c%03d", 'a'+i/400, i%400) }
	for round := range 12 {
		var batch []Entry
		for range 6 {
			first, kind := rng.IntN(1200), rng.IntN(3)
			for i := first; i < first+rng.IntN(256); i++ {
				value := fmt.Append(nil, round, i)
				if kind == 0 {
					value = nil
				} else if rng.IntN(100) == 0 {
					value = append(value, make([]byte, rng.IntN(48<<10))...)
				}
				batch = append(batch, Entry{key(i), value})
			}
		}
		m.apply(x, batch...)
		push(t, x)
		push(t, x)
		for range 8 {
			from := key(rng.IntN(1200))
			m.check(t, x, from[:rng.IntN(4)], from)
		}
		m.check(t, x, "", "")
	}
	if n := len(x.base.db.files.tables()); n > 6 {
		t.Errorf("12 flushes have left %d tables", n)
	}
}

func TestScanStopsAndMayCallTheIndex(t *testing.T) {
	inBothModes(t, func(t *testing.T, x *Index) {
		_, err := load(x, numbered(0, 10, 8))
		must(t, err)
		calls := 0
		must(t, x.Scan("", "", func(key string, _ []byte) bool {
			x.Apply([]Entry{{key, nil}, {key + "+", []byte("new")}})
			if value, err := x.Get(key); value != nil || err != nil || len(key) != 8 {
				t.Errorf("%q is %q, %v after its deletion", key, value, err)
			}
			calls++
			return calls < 3
		}))
		if calls != 3 {
			t.Errorf("%d calls, want 3", calls)
		}
	})
}

func TestBatchesAreAtomicAndMemoryIsBounded(t *testing.T) {
	x := mustOpen(t, onDisk(t), true)
	done := make(chan struct{})
	var readers sync.WaitGroup
	defer readers.Wait()
	defer close(done)
	readers.Go(func() {
		for {
			v := x.View()
			first, err1 := v.Get("!")
			last, err2 := v.Get("~")
			v.Close()
			if err1 != nil || err2 != nil || !bytes.Equal(first, last) {
				t.Errorf("saw half a batch: %q, %v and %q, %v", first, err1, last, err2)
				return
			}
			select {
			case <-done:
				return
			default:
			}
		}
	})
	m := model{}
	for i := range 40 {
		round := fmt.Append(nil, i)
		m.apply(x, Entry{"!", round}, numbered(i, 1, maxValue)[0], Entry{"~", round})
		x.Wait()
		v := x.View()
		if size := v.state.Load().upper.size; size >= waitSize {
			t.Errorf("%d bytes are in memory after Wait", size)
		}
		v.Close()
		if i == 20 {
			must(t, x.Rekey([32]byte{2}))
		}
	}
	must(t, x.Err())
	m.check(t, x, "", "")
}

func TestLoad(t *testing.T) {
	inBothModes(t, func(t *testing.T, x *Index) {
		m, err := load(x, numbered(0, 5000, 400), numbered(5000, 8, maxValue), []Entry{{"deleted", nil}})
		must(t, err)
		m.apply(x, Entry{"00000007", nil}, Entry{"00000008", []byte("newer")})
		push(t, x)
		push(t, x)
		m.check(t, x, "", "")
		if _, err := load(x); !errors.Is(err, errNotFresh) {
			t.Errorf("a second Load gave %v", err)
		}
	})
}

func TestLoadRefusesDisorder(t *testing.T) {
	inBothModes(t, func(t *testing.T, x *Index) {
		if _, err := load(x, numbered(0, 3, 8), numbered(2, 3, 8)); !errors.Is(err, errUnsorted) {
			t.Errorf("got %v", err)
		}
	})
}

func TestLoadPassesOnItsSourcesError(t *testing.T) {
	inBothModes(t, func(t *testing.T, x *Index) {
		failure, calls := errors.New("no quorum"), 0
		err := loadBatches(x, func() ([]Entry, error) {
			calls++
			if calls == 3 {
				return nil, failure
			}
			return numbered(calls, 1, 8), nil
		})
		if !errors.Is(err, failure) {
			t.Errorf("got %v", err)
		}
	})
}

func TestViewOutlivesTheIndex(t *testing.T) {
	inBothModes(t, func(t *testing.T, x *Index) {
		m, err := load(x, numbered(0, 100, 8))
		must(t, err)
		v := x.View()
		must(t, x.Close(stamp))
		m.check(t, v, "", "")
		v.Close()
		for _, r := range []reader{x, v} {
			if _, err := r.Get("a"); !errors.Is(err, errClosed) || !errors.Is(r.Scan("", "", nil), errClosed) {
				t.Errorf("a closed %T gave %v", r, err)
			}
		}
	})
}

func TestLargestEntry(t *testing.T) {
	x := mustOpen(t, onDisk(t), true)
	m, err := load(x, []Entry{{strings.Repeat("a", maxKey), make([]byte, maxValue)}})
	must(t, err)
	m.apply(x, Entry{strings.Repeat("b", maxKey), make([]byte, maxValue)})
	push(t, x)
	push(t, x)
	m.check(t, x, "", "")
}
