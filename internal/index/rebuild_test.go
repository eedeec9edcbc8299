package index

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"syscall"
	"testing"
)

var errNoNodes = errors.New("the nodes are away")

// reopened returns an index of one table, of which nothing is cached.
func reopened(t *testing.T, o Options) (*Index, model) {
	x, m := mustOpen(t, o, true), model{}
	m.apply(x, numbered(0, 2000, 40)...)
	must(t, x.Close(stamp))
	x = mustOpen(t, o, false)
	m.apply(x)
	return x, m
}

func flipBit(t *testing.T, path string, off int64) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	defer f.Close()
	b := []byte{0}
	_, err = f.ReadAt(b, off)
	must(t, err)
	_, err = f.WriteAt([]byte{b[0] ^ 4}, off)
	must(t, err)
}

// spoil damages the middle of each table, as reopened makes them.
func spoil(t *testing.T, dir string) {
	t.Helper()
	for _, path := range glob(t, dir+"/*.sst") {
		flipBit(t, path, 40_000)
	}
}

func wantRebuilds(t *testing.T, x *Index, want uint64) {
	t.Helper()
	if got := x.Rebuilds(); got != want {
		t.Errorf("the index was rebuilt %d times, want %d", got, want)
	}
}

func TestEveryPageIsChecked(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	pages := x.base.db.files.tables()[0].size / pageSize
	for page := range pages + 1 {
		flipBit(t, glob(t, o.Dir+"/*/*.sst")[0], min(page*storedPageSize+page, x.base.db.files.tables()[0].storedSize()-1))
		must(t, x.Verify(t.Context()))
		wantRebuilds(t, x, uint64(page+1))
	}
	must(t, x.Verify(t.Context()))
	wantRebuilds(t, x, uint64(pages+1))
	m.check(t, x, "", "")
}

func TestScanGoesOnAfterARebuild(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	spoil(t, o.Dir+"/*")
	var keys []string
	must(t, x.Scan("", "", func(key string, _ []byte) bool {
		keys = append(keys, key)
		return true
	}))
	if !slices.Equal(keys, slices.Sorted(maps.Keys(m))) {
		t.Errorf("the scan gave %d keys, which are not the %d wanted", len(keys), len(m))
	}
	wantRebuilds(t, x, 1)
	if dirs := glob(t, o.Dir+"/*"); len(dirs) != 1 {
		t.Errorf("want one database, got %q", dirs)
	}
}

func TestOldViewKeepsItsState(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	old, v := maps.Clone(m), x.View()
	m.apply(x, Entry{"00001999", nil}, Entry{"new", []byte("x")})
	old["new"] = nil
	spoil(t, o.Dir+"/*")
	old.check(t, v, "", "")
	v.Close()
	m.check(t, x, "", "")
	if dirs := glob(t, o.Dir+"/*"); len(dirs) != 1 {
		t.Errorf("want one database, got %q", dirs)
	}
}

func TestChangesDuringARebuildAreKept(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	source := m.source()
	x.Advance(nil, func(fresh *Index) error {
		m.apply(x, Entry{"00000005", nil}, Entry{"new", []byte("x")})
		return source(fresh)
	}, nil)
	spoil(t, o.Dir+"/*")
	must(t, x.Verify(t.Context()))
	m.check(t, x, "", "")
}

func TestSupersededSourceGivesWayToTheNext(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	x.Advance(nil, func(*Index) error {
		m.apply(x, Entry{"new", []byte("x")})
		return errNoNodes
	}, nil)
	spoil(t, o.Dir+"/*")
	must(t, x.Verify(t.Context()))
	m.check(t, x, "", "")
}

func TestFailedRebuildCostsOnlyWhatIsDamaged(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	x.Advance(nil, func(*Index) error { return fmt.Errorf("%w: %w", syscall.ENOENT, errNoNodes) }, nil)
	spoil(t, o.Dir+"/*")
	before := glob(t, o.Dir+"/*/*")
	err := x.Scan("", "", func(string, []byte) bool { return true })
	if errno, _ := errors.AsType[syscall.Errno](err); errno != syscall.EIO || !errors.Is(err, errNoNodes) {
		t.Errorf("the scan gave %v", err)
	}
	m.check(t, x, "000019", "")
	if after := glob(t, o.Dir+"/*/*"); !slices.Equal(before, after) {
		t.Errorf("the files went from %q to %q", before, after)
	}
	m.apply(x)
	m.check(t, x, "", "")
}

func TestDamageMetByACompactionIsMendedUnasked(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	spoil(t, o.Dir+"/*")
	for i := range 6 {
		m.apply(x, Entry{"00000000", fmt.Append(nil, i)}, Entry{"00001999", fmt.Append(nil, i)})
		push(t, x)
		push(t, x)
	}
	eventually(t, func() bool { return x.Rebuilds() > 0 })
	m.check(t, x, "", "")
	wantRebuilds(t, x, 1)
}

func TestDiskThatReturnsNothingRightIsGivenUp(t *testing.T) {
	for name, ruin := range map[string]func(*testing.T, string){
		"rot":      spoil,
		"deletion": func(t *testing.T, dir string) { must(t, os.RemoveAll(dir)) },
		"an error from each read": func(t *testing.T, dir string) {
			table := glob(t, dir+"/*.sst")[0]
			must(t, errors.Join(os.Remove(table), syscall.Mkfifo(table, 0o600)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := onDisk(t)
			x, m := reopened(t, o)
			source := m.source()
			must(t, x.Rebuild(func(fresh *Index) error {
				err := source(fresh)
				if fresh.base != nil {
					ruin(t, fresh.base.db.files.dir)
				}
				return err
			}))
			if x.base != nil {
				t.Error("the index is still on its disk")
			}
			m.check(t, x, "", "")
		})
	}
}

func TestWrongIndexIsNeitherReadNorSaved(t *testing.T) {
	o := onDisk(t)
	x, _ := reopened(t, o)
	away := func(*Index) error { return errNoNodes }
	x.Advance(nil, away, nil)
	if err := x.Rebuild(away); !errors.Is(err, errNoNodes) {
		t.Errorf("the rebuild gave %v", err)
	}
	if _, err := x.Get("00000001"); !errors.Is(err, syscall.EIO) {
		t.Errorf("a look-up gave %v", err)
	}
	if err := x.Close(stamp); !errors.Is(err, ErrDamaged) {
		t.Errorf("closing gave %v", err)
	}
	mustOpen(t, o, true)
}

func TestPanicInAReadIsDamage(t *testing.T) {
	x, m := reopened(t, onDisk(t))
	if err := x.base.read(func() error { panic("a bug") }); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
	must(t, x.Verify(t.Context()))
	wantRebuilds(t, x, 1)
	m.check(t, x, "", "")
}

func TestRekeyOfADamagedIndex(t *testing.T) {
	o := onDisk(t)
	x, m := reopened(t, o)
	spoil(t, o.Dir+"/*")
	o.Key[0]++
	must(t, x.Rekey(o.Key))
	must(t, x.Close(stamp))
	m.check(t, mustOpen(t, o, false), "", "")
}
