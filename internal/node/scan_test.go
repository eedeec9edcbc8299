package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/test/await"
)

func TestLargeDirectoryShowsChangesByOthers(t *testing.T) {
	const files = node.FewFiles + 1000
	dir := t.TempDir()
	for i := range files {
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), nil, 0o600))
	}
	d := node.NewDir(dir)
	defer d.Close()
	must(t, d.Make())
	want(t, d.Scan(node.Scope{AtMost: node.FewFiles}, func(some []node.File) error {
		if len(some) > 0 {
			t.Error("files are examined though there are too many")
		}
		return nil
	}), node.ErrTooMany)
	must(t, d.Put("first", nil)) // which makes the lock file
	version := func() uint64 {
		info, err := d.Probe()
		must(t, err)
		return info.Version
	}
	before := version()
	must(t, d.Put("ours", nil))
	must(t, d.Remove("0"))
	if all, err := node.List(d); err != nil || len(all) != files+1 || before == 0 || version() != before {
		t.Fatalf("%d files (%v); our own changes took the version from %d to %d", len(all), err, before, version())
	}
	next := 0
	await.Until(t, "a removal to show", func() bool { // one within a tick of ours may not
		next++
		must(t, os.Remove(filepath.Join(dir, fmt.Sprint(next))))
		return version() != before
	})
}

// slowToList gives a file at each pause.
type slowToList struct {
	node.Node
	pauses []time.Duration
}

func (n slowToList) Scan(_ node.Scope, visit func([]node.File) error) error {
	for i, pause := range n.pauses {
		time.Sleep(pause)
		if err := visit([]node.File{{Name: fmt.Sprint(i)}}); err != nil {
			return err
		}
	}
	return nil
}

func TestListingHasADeadlineOnProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pauses := make([]time.Duration, 1000)
		for i := range pauses {
			pauses[i] = 250 * time.Millisecond
		}
		n := node.NewTimed(slowToList{nodetest.NewMem("mem"), pauses}, time.Second)
		if files, err := node.List(n); err != nil || len(files) != len(pauses) {
			t.Fatalf("it listed %d files: %v", len(files), err)
		}
		pauses[10] = 2 * time.Second
		visits := 0
		want(t, n.Scan(node.Scope{}, func([]node.File) error {
			visits++
			return nil
		}), node.ErrTimeout)
		time.Sleep(time.Minute)
		if visits != 10 || n.Hung() {
			t.Errorf("there were %d visits", visits)
		}
	})
}
