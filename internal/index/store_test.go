package index

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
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

func TestAnyDoubtEmptiesTheIndex(t *testing.T) {
	for name, spoil := range map[string]func(*testing.T, *Options){
		"another key":   func(_ *testing.T, o *Options) { o.Key[31]++ },
		"another stamp": func(t *testing.T, o *Options) { must(t, mustOpen(t, *o, false).Close([]byte("commit 8"))) },
		"no stamp":      func(t *testing.T, o *Options) { must(t, mustOpen(t, *o, false).Close(nil)) },
		"never closed":  func(t *testing.T, o *Options) { mustOpen(t, *o, false) },
		"lost table":    func(t *testing.T, o *Options) { must(t, os.Remove(glob(t, o.Dir+"/*/*.sst")[0])) },
		"torn mark":     func(t *testing.T, o *Options) { must(t, os.Truncate(glob(t, o.Dir+"/*/CLEAN")[0], 9)) },
		"flipped bit": func(t *testing.T, o *Options) {
			table := glob(t, o.Dir+"/*/*.sst")[0]
			data, err := os.ReadFile(table)
			must(t, err)
			data[20] ^= 1
			must(t, os.WriteFile(table, data, 0o600))
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := onDisk(t)
			closedIndex(t, o)
			must(t, os.Mkdir(o.Dir+"/badger-photos", 0o700))
			must(t, os.WriteFile(o.Dir+"/log", nil, 0o600))
			spoil(t, &o)
			model{}.check(t, mustOpen(t, o, true), "", "")
			if entries := glob(t, o.Dir+"/*"); len(entries) != 3 {
				t.Errorf("want one database and the two other files, got %q", entries)
			}
		})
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
	badgerLog{x.base.db}.Warningf("While reading key: %x", secret)
	badgerLog{x.base.db}.Errorf("Unable to read: Key: %v", secret)
	eventually(t, func() bool { return x.Err() != nil })
	inspect("an error", []byte(x.Close(stamp).Error()))
	inspect("the log", log.Bytes())

	x = mustOpen(t, o, true)
	x.Apply([]Entry{{strings.Repeat(secret, 10_000), []byte(secret)}})
	inspect("an error", []byte(x.Close(stamp).Error()))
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
	x, _, err := open(store{dir: o.Dir, key: o.Key, checkRoom: func(string) error {
		if full.Load() {
			return syscall.ENOSPC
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
	x, m = openOnSmallDisk(t, o, &full), model{}
	m.apply(x, numbered(0, 12, maxValue)[1:]...)
	x.Wait()
	must(t, x.Err())
	m.check(t, x, "", "")
}

func TestDiskFillsDuringLoad(t *testing.T) {
	var full atomic.Bool
	x, m := openOnSmallDisk(t, onDisk(t), &full), model{}
	must(t, x.Load(func() ([]Entry, error) {
		if len(m) == 10 {
			return nil, nil
		}
		full.Store(len(m) >= 4)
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
	m.apply(x, Entry{"in the memtable", []byte("x")})
	push(t, x)
	push(t, x)
	must(t, os.RemoveAll(o.Dir))
	for i := range 20 {
		m.apply(x, numbered(i+100, 1, maxValue)...)
		x.Wait()
	}
	must(t, x.Err())
	m.check(t, x, "", "")
	must(t, x.Close(stamp))
	mustOpen(t, o, true)
}

func TestFailedReadIsAnErrorAndNoCrash(t *testing.T) {
	o := onDisk(t)
	closedIndex(t, o)
	x := mustOpen(t, o, false)
	x.work.Lock()
	x.base.txn = nil // any read now panics, as after Badger has lost its memtable
	x.work.Unlock()
	_, getErr := x.Get("00000001")
	for _, err := range []error{getErr, x.Scan("", "", nil), x.Err(), x.Close(stamp)} {
		if !errors.Is(err, errUnreadable) {
			t.Errorf("got %v", err)
		}
	}
	mustOpen(t, o, true)
}

func TestDirectoryDeletedDuringLoad(t *testing.T) {
	o, count := onDisk(t), 0
	err := mustOpen(t, o, true).Load(func() ([]Entry, error) {
		if count++; count == 2 {
			must(t, os.RemoveAll(o.Dir))
		}
		return numbered(count, 1, maxValue), nil
	})
	if !errors.Is(err, errGone) {
		t.Errorf("got %v", err)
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
