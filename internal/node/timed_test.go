package node_test

import (
	"errors"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

func TestTimedKeepsTheContract(t *testing.T) {
	nodetest.Contract(t, func(*testing.T) node.Node { return node.NewTimed(nodetest.NewMem("mem"), time.Minute) })
}

func timedInMemory(t *testing.T) *node.Timed {
	dir, err := os.MkdirTemp("/dev/shm", "lrcfs")
	must(t, err)
	n := node.NewTimed(node.NewDir(dir), time.Minute)
	t.Cleanup(func() { must(t, errors.Join(n.Close(), os.RemoveAll(dir))) })
	return n
}

func TestTimedKeepsTheContractInMemory(t *testing.T) {
	nodetest.Contract(t, func(t *testing.T) node.Node { return timedInMemory(t) })
}

func TestNodeInMemoryIsCountedAndCanBeDetached(t *testing.T) {
	n := timedInMemory(t)
	if n.InMemory() {
		t.Error("it is in memory before anything has looked")
	}
	must(t, n.Make())
	w, err := n.Create("file")
	must(t, err)
	before := n.Traffic().Calls
	must(t, w.Write([]byte("x")))
	if calls := n.Traffic().Calls - before; !n.InMemory() || calls != 1 {
		t.Errorf("in memory: %t, with %d calls", n.InMemory(), calls)
	}
	n.SetDetached(true)
	want(t, w.Sync(), node.ErrDetached)
	want(t, failure(n.Get("file", 1)), node.ErrDetached)
}

func TestEveryCallHasADeadline(t *testing.T) {
	for name, call := range map[string]func(node.Node, node.Writer) error{
		"Probe":      func(n node.Node, _ node.Writer) error { return failure(n.Probe()) },
		"Make":       func(n node.Node, _ node.Writer) error { return n.Make() },
		"List":       func(n node.Node, _ node.Writer) error { return failure(node.List(n)) },
		"ReadAt":     func(n node.Node, _ node.Writer) error { return failure(n.ReadAt("file", nil, 0)) },
		"Uncache":    func(n node.Node, _ node.Writer) error { return n.Uncache("file") },
		"CheckWrite": func(n node.Node, _ node.Writer) error { return n.CheckWrite() },
		"Get":        func(n node.Node, _ node.Writer) error { return failure(n.Get("file", 1)) },
		"Create":     func(n node.Node, _ node.Writer) error { return failure(n.Create("other")) },
		"Put":        func(n node.Node, _ node.Writer) error { return n.Put("other", nil) },
		"Remove":     func(n node.Node, _ node.Writer) error { return n.Remove("other") },
		"Write":      func(_ node.Node, w node.Writer) error { return w.Write([]byte("x")) },
		"Sync":       func(_ node.Node, w node.Writer) error { return w.Sync() },
	} {
		synctest.Test(t, func(t *testing.T) {
			mem, back := nodetest.NewMem("mem"), make(chan struct{})
			n := node.NewTimed(slowToUncache{mem, back}, time.Second)
			made := n.Make()
			w, err := n.Create("file")
			if err := errors.Join(made, err); err != nil {
				t.Fatal(err)
			}
			mem.SetHook(func(nodetest.Op) error {
				<-back
				return nil
			})
			if err := call(n, w); !errors.Is(err, node.ErrTimeout) {
				t.Errorf("%s on a hung node gives %v", name, err)
			}
			mem.SetHook(nil)
			if err := n.Put("later", nil); !errors.Is(err, node.ErrTimeout) {
				t.Errorf("a write overtakes %s: %v", name, err)
			}
			close(back)
			synctest.Wait()
			if err := n.Put("later", nil); err != nil {
				t.Errorf("once %s is back, a write gives %v", name, err)
			}
		})
	}
}

// slowToUncache hangs in the one call that passes no hook.
type slowToUncache struct {
	node.Node
	back chan struct{}
}

func (n slowToUncache) Uncache(string) error {
	<-n.back
	return nil
}

func failure[T any](_ T, err error) error { return err }

func TestTrafficIsCounted(t *testing.T) {
	n := node.NewTimed(nodetest.NewMem("mem"), time.Minute)
	made := n.Make()
	w, err := n.Create("appended")
	err = errors.Join(made, err, w.Write(make([]byte, 5)), n.Put("file", make([]byte, 20)), failure(n.ReadAt("file", make([]byte, 7), 0)))
	if err != nil || !n.TryReadAt("file", make([]byte, 3), 0) {
		t.Fatal(err)
	}
	if got := n.Traffic(); got.Calls != 5 || got.ReadBytes != 10 || got.WrittenBytes != 25 {
		t.Errorf("the traffic is %+v", got)
	}
}
