package index

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

func glob(t *testing.T, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	must(t, err)
	if len(paths) == 0 {
		t.Fatalf("nothing matches %s", pattern)
	}
	return paths
}

// closedIndex leaves a clean index with a few entries.
func closedIndex(t *testing.T, o Options) model {
	x, m := mustOpen(t, o, true), model{}
	m.apply(x, numbered(0, 50, 8)...)
	push(t, x)
	m.apply(x, numbered(25, 50, 16)...)
	must(t, x.Close(stamp))
	return m
}

func TestCleanCloseKeepsTheContents(t *testing.T) {
	o := onDisk(t)
	m := closedIndex(t, o)
	for i := range 3 {
		x := mustOpen(t, o, false)
		m.check(t, x, "", "")
		m.apply(x, Entry{numbered(i, 1, 8)[0].Key, nil})
		must(t, x.Close(stamp))
	}
}

func TestOnlyTheSameStampAndKeyReopen(t *testing.T) {
	changed := func(t *testing.T, o *Options) *Index {
		x := mustOpen(t, *o, false)
		x.Apply(numbered(0, 1, 8))
		return x
	}
	for name, spoil := range map[string]func(*testing.T, *Options){
		"another key":   func(_ *testing.T, o *Options) { o.Key[31]++ },
		"another stamp": func(t *testing.T, o *Options) { must(t, changed(t, o).Close([]byte("commit 8"))) },
		"torn catalog":  func(t *testing.T, o *Options) { must(t, os.Truncate(glob(t, o.Dir+"/*/CATALOG")[0], 90)) },
		"release 1": func(t *testing.T, o *Options) {
			must(t, os.Rename(glob(t, o.Dir+"/pebble-*")[0], o.Dir+"/badger-AAAAAAAAAAAA"))
			must(t, os.Remove(glob(t, o.Dir+"/*/CATALOG")[0]))
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := onDisk(t)
			closedIndex(t, o)
			must(t, os.Mkdir(o.Dir+"/badger-photos", 0o700))
			must(t, os.WriteFile(o.Dir+"/log", nil, 0o600))
			spoil(t, &o)
			before := glob(t, o.Dir+"/*/*")
			x := mustOpen(t, o, true)
			model{}.check(t, x, "", "")
			if after := glob(t, o.Dir+"/*/*"); !slices.Equal(before, after) {
				t.Errorf("opening turned %q into %q", before, after)
			}
			x.Prune()
			must(t, x.Close(stamp))
			if entries := glob(t, o.Dir+"/*"); len(entries) != 3 {
				t.Errorf("want one database and the two other files, got %q", entries)
			}
		})
	}
}

func TestUnsavedChangesAreNeverFound(t *testing.T) {
	o := onDisk(t)
	m := closedIndex(t, o)
	tables := len(glob(t, o.Dir+"/*/*.sst"))
	crashed := mustOpen(t, o, false)
	crashed.Apply(numbered(0, 200, 24))
	push(t, crashed)
	push(t, crashed)

	later, fresh, err := Open(o, []byte("commit 8"))
	must(t, err)
	must(t, later.Close(nil))
	if !fresh {
		t.Error("an index that was never closed is used")
	}
	x := mustOpen(t, o, false)
	m.check(t, x, "", "")
	x.Prune()
	if left := glob(t, o.Dir+"/*/*.sst"); len(left) != tables {
		t.Errorf("want %d tables, got %q", tables, left)
	}
}

func TestRekeyLeavesOnlyTheNewKey(t *testing.T) {
	o := onDisk(t)
	m := closedIndex(t, o)
	old := glob(t, o.Dir+"/*")[0]
	x := mustOpen(t, o, false)
	m.apply(x, Entry{"00000001", nil})
	v := x.View()
	o.Key[0]++
	must(t, x.Rekey(o.Key))
	if files, _ := os.ReadDir(old); len(files) != 0 {
		t.Errorf("the old files are still there: %v", files)
	}
	m.check(t, v, "", "")
	v.Close()
	must(t, x.Close(stamp))
	if dirs := glob(t, o.Dir+"/*"); len(dirs) != 1 {
		t.Errorf("want one database, got %q", dirs)
	}
	m.check(t, mustOpen(t, o, false), "", "")
}

func TestNothingInTheClear(t *testing.T) {
	const secret = "telltale"
	var log bytes.Buffer
	o := onDisk(t)
	o.Log = zerolog.New(zerolog.SyncWriter(&log))
	inspect := func(name string, data []byte) {
		for _, form := range []string{secret, hex.EncodeToString([]byte(secret)), "74 65 6c 6c"} {
			if bytes.Contains(data, []byte(form)) {
				t.Errorf("%s holds %q", name, form)
			}
		}
	}
	inspectFiles := func() {
		for _, path := range glob(t, o.Dir+"/*/*") {
			data, err := os.ReadFile(path)
			must(t, err)
			inspect(path, data)
		}
	}
	x := mustOpen(t, o, true)
	_, err := load(x, []Entry{{secret + " loaded", []byte(secret)}})
	must(t, err)
	x.Apply([]Entry{{secret + " applied", bytes.Repeat([]byte(secret), maxValue/len(secret))}})
	push(t, x)
	push(t, x)
	inspectFiles()
	must(t, x.Close(stamp))
	inspectFiles()

	x = mustOpen(t, o, false)
	logger := x.base.db.options.Logger
	logger.Errorf("while reading key %x", secret)
	logger.Fatalf("keys out of order: %s", secret)
	inspect("an error", []byte(x.base.db.classify(errors.New(secret)).Error()))
	inspect("an error", []byte(x.Verify(t.Context()).Error()))
	model{}.apply(x)
	must(t, x.Verify(t.Context()))
	inspect("the log", log.Bytes())
}

func TestEqualTablesShareNoCipherText(t *testing.T) {
	o, seen := onDisk(t), map[string]bool{}
	for _, stamp := range []string{"one", "two"} {
		x, _, err := Open(o, []byte(stamp))
		must(t, err)
		x.Apply([]Entry{{"zeros", make([]byte, 8*pageSize)}})
		must(t, x.Close([]byte(stamp)))
	}
	for _, path := range glob(t, o.Dir+"/*/*") {
		data, err := os.ReadFile(path)
		must(t, err)
		for block := range slices.Chunk(data[:len(data)/16*16], 16) {
			if seen[string(block)] {
				t.Fatalf("%s repeats %x", path, block)
			}
			seen[string(block)] = true
		}
	}
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain")
		}
	}
}

// openOnSmallDisk opens an index whose disk is full while the flag is set.
func openOnSmallDisk(t *testing.T, o Options, full *atomic.Bool) *Index {
	x, _, err := open(store{dir: o.Dir, key: o.Key, checkDisk: func(string) error {
		if full.Load() {
			return errLowDisk
		}
		return nil
	}}, stamp)
	must(t, err)
	t.Cleanup(func() { must(t, x.Close(nil)) })
	return x
}

func TestFullDisk(t *testing.T) {
	var full atomic.Bool
	o, m := onDisk(t), model{}
	x := openOnSmallDisk(t, o, &full)
	full.Store(true)
	m.apply(x, numbered(0, 12, maxValue)...)
	x.Wait()
	if err := x.Err(); !errors.Is(err, syscall.ENOSPC) || !errors.Is(x.Rekey([32]byte{}), syscall.ENOSPC) {
		t.Fatalf("got %v, want ENOSPC", err)
	}
	m.check(t, x, "", "")

	full.Store(false)
	eventually(t, func() bool { return x.Err() == nil })
	must(t, x.Close(stamp))
	x = openOnSmallDisk(t, o, &full)
	m.check(t, x, "", "")

	full.Store(true)
	must(t, x.Close(stamp))
	x = openOnSmallDisk(t, o, &full)
	m.apply(x, numbered(20, 12, maxValue)...)
	x.Wait()
	must(t, x.Err())
	m.check(t, x, "", "")
}

func TestDiskFillsDuringLoad(t *testing.T) {
	var full atomic.Bool
	x, m := openOnSmallDisk(t, onDisk(t), &full), model{}
	must(t, loadBatches(x, func() ([]Entry, error) {
		if len(m) == 24 {
			return nil, nil
		}
		full.Store(len(m) >= 20)
		batch := numbered(len(m), 1, maxValue)
		m[batch[0].Key] = batch[0].Value
		return batch, nil
	}))
	if err := x.Err(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v, want ENOSPC", err)
	}
	m.check(t, x, "", "")
}

func TestDirectoryDeletedWhileOpen(t *testing.T) {
	o := onDisk(t)
	m := closedIndex(t, o)
	x := mustOpen(t, o, false)
	m.apply(x, Entry{"in a new table", []byte("x")})
	push(t, x)
	push(t, x)
	must(t, os.RemoveAll(o.Dir))
	for i := range 20 {
		m.apply(x, numbered(i+100, 1, maxValue)...)
		x.Wait()
	}
	must(t, x.Err())
	m.check(t, x, "", "")
	must(t, x.Verify(t.Context()))
	must(t, x.Close(stamp))
	m.check(t, mustOpen(t, o, false), "", "")
}

func TestDirectoryThatCannotBeMade(t *testing.T) {
	var log bytes.Buffer
	o, m := onDisk(t), model{}
	o.Log = zerolog.New(zerolog.SyncWriter(&log))
	must(t, os.WriteFile(o.Dir, nil, 0o600))
	o.Dir += "/below a file"
	x := mustOpen(t, o, true)
	m.apply(x, numbered(0, 12, maxValue)...)
	x.Wait()
	must(t, x.Rebuild(m.source()))
	must(t, x.Err())
	m.check(t, x, "", "")
	must(t, x.Close(nil))
	if !strings.Contains(log.String(), "keeping the index in memory") {
		t.Errorf("the log is %q", log.String())
	}
}

// The limit fails flushes and compactions in the middle of a table.
func TestTablesThatCannotBeWritten(t *testing.T) {
	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit))
	restore := func() { must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit)) }
	defer restore()
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: limit.Max}))

	o, m := onDisk(t), model{}
	x := mustOpen(t, o, true)
	for i := range 8 { // each fits, and no two together
		m.apply(x, Entry{"!", fmt.Append(nil, i)}, numbered(i, 1, 600<<10)[0], Entry{"~", fmt.Append(nil, i)})
		push(t, x)
		push(t, x)
	}
	m.apply(x, numbered(100, 12, maxValue)...)
	x.Wait()
	m.apply(x, numbered(200, 12, maxValue)...)
	x.Wait()
	must(t, x.Err())
	m.check(t, x, "", "")
	must(t, x.Verify(t.Context()))
	if x.Rebuilds() > 0 {
		t.Error("a failed write cast doubt on what had been written")
	}

	restore()
	must(t, x.Close(stamp))
	m.check(t, mustOpen(t, o, false), "", "")
}

func TestFewFilesAreKeptOpen(t *testing.T) {
	x, m := mustOpen(t, onDisk(t), true), model{}
	x.base.db.files.descriptors.Resize(2)
	for i := range 20 {
		m.apply(x, numbered(100*i, 100, 8)...)
		push(t, x)
		push(t, x)
	}
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			if err := x.Scan("", "", func(string, []byte) bool { return true }); err != nil {
				t.Error(err)
			}
		})
	}
	readers.Wait()
	open := 0
	for _, link := range glob(t, "/proc/self/fd/*") {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, x.store.dir) {
			open++
		}
	}
	if open > 2 || x.Rebuilds() > 0 {
		t.Errorf("%d files are open, after %d rebuilds", open, x.Rebuilds())
	}
}

func TestFilesBelongToTheDirectorysOwner(t *testing.T) {
	o, owner := onDisk(t), os.Geteuid()
	if owner == 0 {
		owner = 12345
		must(t, os.Chown(filepath.Dir(o.Dir), owner, owner))
	}
	closedIndex(t, o)
	for _, path := range append(glob(t, o.Dir+"/*/*"), o.Dir, glob(t, o.Dir+"/*")[0]) {
		var st syscall.Stat_t
		must(t, syscall.Stat(path, &st))
		if int(st.Uid) != owner || st.Mode&syscall.S_IFDIR != 0 && st.Mode&0o777 != 0o700 {
			t.Errorf("%s has owner %d and mode %o", path, st.Uid, st.Mode)
		}
	}
}
