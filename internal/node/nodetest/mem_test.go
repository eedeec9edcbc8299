package nodetest

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/node"
)

func newSubject(t *testing.T) (*Mem, subject) {
	m := NewMem("mem")
	return m, subject{t, m}
}

func TestContract(t *testing.T) {
	Contract(t, func(*testing.T) node.Node { return NewMem("mem") })
}

func TestContractAsObjectStore(t *testing.T) {
	Contract(t, func(*testing.T) node.Node {
		m := NewMem("mem")
		m.SetAppends(false)
		return m
	})
}

func TestCrashKeepsWhatIsDurableAndTearsTheRest(t *testing.T) {
	m, s := newSubject(t)
	s.put("put", "whole")
	s.put("removed", "old")
	w := s.create("log", "synced")
	s.must(w.Sync())
	s.must(w.Write([]byte("unsynced")))
	s.create("new", "x")
	s.must(m.Remove("removed"))
	before := m.Files()

	seen := map[string]bool{}
	for seed := range uint64(200) {
		crashed := m.Crash(rand.New(rand.NewPCG(seed, 0)))
		files := crashed.Files()
		if !reflect.DeepEqual(files, m.Clone().Crash(rand.New(rand.NewPCG(seed, 0))).Files()) {
			t.Fatalf("seed %d gave two outcomes", seed)
		}
		if !reflect.DeepEqual(files, crashed.Crash(rand.New(rand.NewPCG(seed, 1))).Files()) {
			t.Fatalf("seed %d: what survived one crash did not survive the next", seed)
		}
		tail, ok := strings.CutPrefix(string(files["log"]), "synced")
		if !ok || string(files["put"]) != "whole" {
			t.Fatalf("seed %d lost durable bytes: %q", seed, files)
		}
		for outcome, happened := range map[string]bool{
			"kept":          tail == "unsynced",
			"dropped":       tail == "",
			"cut":           tail == "unsy",
			"holed":         tail != "unsynced"[:len(tail)],
			"create done":   files["new"] != nil,
			"create undone": files["new"] == nil,
			"remove done":   files["removed"] == nil,
			"remove undone": string(files["removed"]) == "old",
		} {
			seen[outcome] = seen[outcome] || happened
		}
	}
	for outcome, happened := range seen {
		if !happened {
			t.Errorf("no crash gave %q", outcome)
		}
	}
	if !reflect.DeepEqual(m.Files(), before) {
		t.Error("crashing a copy changed the original")
	}
}

func TestCloneAndRestore(t *testing.T) {
	m, s := newSubject(t)
	w := s.create("a", "old")
	old := m.Clone()
	s.must(w.Write([]byte("er")))
	s.put("b", "new")
	subject{t, old}.holds("a", "old")
	m.Restore(old)
	s.lists(node.File{Name: "a", Size: 3})
	s.want(w.Sync(), fs.ErrNotExist)
}

func TestHookSeesAndFailsEachCall(t *testing.T) {
	m, s := newSubject(t)
	var seen []Op
	m.SetHook(func(op Op) error {
		m.Files() // would deadlock under the lock
		seen = append(seen, op)
		if op.Kind == OpRemove {
			return syscall.EIO
		}
		return nil
	})
	s.must(s.create("a", "1").Sync())
	s.want(m.Remove("a"), syscall.EIO)
	s.lists(node.File{Name: "a", Size: 1})
	want := []Op{{OpCreate, "a"}, {OpWrite, "a"}, {OpSync, "a"}, {OpRemove, "a"}, {OpList, ""}}
	if !slices.Equal(seen, want) {
		t.Errorf("the hook saw %v, want %v", seen, want)
	}
	if m.TryReadAt("a", make([]byte, 1), 0) {
		t.Error("a read went past the hook")
	}
}

func TestWipeAndOffline(t *testing.T) {
	m, s := newSubject(t)
	w := s.create("a", "1")
	m.SetOffline(true)
	_, err := m.Probe()
	s.want(err, node.ErrOffline)
	m.SetOffline(false)
	s.holds("a", "1")

	m.Wipe()
	if info, err := m.Probe(); err != nil || info.Exists {
		t.Fatalf("a wiped node probed as %+v, %v", info, err)
	}
	s.want(m.Put("b", nil), node.ErrOffline)
	s.must(m.Make())
	s.want(w.Sync(), fs.ErrNotExist)
	s.lists()
}

func TestCapacity(t *testing.T) {
	m, s := newSubject(t)
	m.SetCapacity(10)
	w := s.create("a", "123456")
	s.want(w.Write([]byte("12345")), syscall.ENOSPC)
	s.want(m.Put("b", []byte("12345")), syscall.ENOSPC)
	if info, err := m.Probe(); err != nil || info.Free != 4 || info.Total != 10 {
		t.Fatalf("probed as %+v, %v", info, err)
	}
	s.must(errors.Join(w.Write([]byte("7890")), w.Sync()))
	s.holds("a", "1234567890")
}
