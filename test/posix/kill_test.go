package posix

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

var kills = flag.Int("kills", 20, "how often the kill test kills the server")

// TestKillLosesNothingSynced kills the server while it writes, commits,
// compacts, repairs and starts. What each writer finds afterwards must be its
// directory as it was after some call, no earlier than its last fsync.
func TestKillLosesNothingSynced(t *testing.T) {
	t.Parallel()
	harness.InEachFormat(t, harness.Options{Plain: true, Memory: true, Deadline: 5*time.Minute + time.Duration(*kills)*10*time.Second}, testKills)
}

func testKills(t *testing.T, o harness.Options) {
	v := harness.New(t, o)
	rng, noise := rand.New(rand.NewPCG(1, 1)), randomBytes(1, 2*mib)
	var writers []*writer
	for i, size := range []int{2 * kib, 60 * kib, 900 * kib} {
		w := &writer{Rand: rand.New(rand.NewPCG(2, uint64(i))), dir: v.At(fmt.Sprint(i)), noise: noise, maxWrite: size, states: []files{{}}}
		check(t, os.Mkdir(w.dir, 0o755))
		writers = append(writers, w)
	}
	check(t, syncPath(v.Mnt))

	for round := range *kills {
		var killed atomic.Bool
		var wg sync.WaitGroup
		for _, w := range writers {
			wg.Go(func() {
				if err := w.run(); !killed.Load() {
					t.Errorf("round %d: before the kill: %v", round, err)
				}
			})
		}
		v.Await("each writer has synced", func() bool {
			return t.Failed() || !slices.ContainsFunc(writers, func(w *writer) bool { return !w.synced.Load() })
		})
		var beside *harness.Process
		switch round % 5 {
		case 1, 3:
			beside = v.Start("compact", v.Config)
		case 4:
			beside = v.Start("repair", v.Config)
		}
		time.Sleep(time.Duration(rng.IntN(120)) * time.Millisecond)
		killed.Store(true)
		v.Kill()
		wg.Wait()
		if beside != nil { // it goes on by itself, and is killed at that
			time.Sleep(time.Duration(rng.IntN(60)) * time.Millisecond)
			beside.Signal(syscall.SIGKILL)
			beside.Wait()
		}
		if round%3 == 0 {
			starting := v.Start("mount", "--foreground", v.Config, v.Mnt)
			time.Sleep(time.Duration(rng.IntN(100)) * time.Millisecond)
			starting.Signal(syscall.SIGKILL)
			starting.Wait()
		}

		v.Mount()
		for _, w := range writers {
			if err := w.verify(); err != nil || t.Failed() {
				t.Fatalf("round %d: %v", round, err)
			}
		}
		check(t, syncPath(v.Mnt))
		if round%5 == 3 {
			v.AwaitHealth()
			v.DeleteNodes(rng.IntN(10))
		}
	}
	v.AwaitHealth()
	v.CleanScrub()
}

// files are contents by name. A slice never changes, so states can share it.
type files map[string][]byte

// A writer changes the files in one directory, by calls that are each atomic.
type writer struct {
	*rand.Rand
	dir      string
	noise    []byte
	maxWrite int
	states   []files // at the last fsync, and after each call begun since
	synced   atomic.Bool
}

func (w *writer) run() error {
	for {
		if err := w.step(); err != nil {
			return err
		}
	}
}

func (w *writer) step() error {
	next := maps.Clone(w.states[len(w.states)-1])
	name, other := fmt.Sprint(w.IntN(6)), fmt.Sprint(w.IntN(6))
	path := filepath.Join(w.dir, name)
	old, exists := next[name]
	w.states = append(w.states, next)
	switch n := w.IntN(20); {
	case !exists:
		next[name] = nil
		return unix.Mknod(path, unix.S_IFREG|0o644, 0)
	case n == 0:
		delete(next, name)
		return os.Remove(path)
	case n == 1:
		delete(next, name)
		next[other] = old
		return os.Rename(path, filepath.Join(w.dir, other))
	case n < 4:
		next[name] = old[:w.IntN(len(old)+1)]
		return os.Truncate(path, int64(len(next[name])))
	case n < 7:
		err := syncPath([]string{path, w.dir}[n%2])
		if err == nil {
			w.states = []files{next}
			w.synced.Store(true)
		}
		return err
	}
	data := w.noise[w.IntN(mib):][:1+w.IntN(w.maxWrite)]
	off := w.IntN(min(len(old), w.maxWrite) + 1)
	next[name] = slices.Concat(old[:off], data, old[min(off+len(data), len(old)):])
	// Through the page cache, one write can become several requests.
	f, err := os.OpenFile(path, os.O_WRONLY|unix.O_DIRECT, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, int64(off))
	return errors.Join(err, f.Close())
}

// verify also takes what it finds as the state to go on from.
func (w *writer) verify() error {
	entries, err := os.ReadDir(w.dir)
	if err != nil {
		return err
	}
	found := files{}
	for _, e := range entries {
		if found[e.Name()], err = os.ReadFile(filepath.Join(w.dir, e.Name())); err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(w.states, func(state files) bool { return maps.EqualFunc(state, found, bytes.Equal) }) {
		return fmt.Errorf("%s is in none of the %d states since its last fsync", w.dir, len(w.states))
	}
	w.states = []files{found}
	w.synced.Store(false)
	return nil
}
