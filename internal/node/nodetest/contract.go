package nodetest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/lrcfs/lrcfs/internal/node"
)

// Contract tests what every node.Node promises. Each call of fresh must return
// a new node that is empty or not yet made.
func Contract(t *testing.T, fresh func(*testing.T) node.Node) {
	for _, c := range []struct {
		name string
		test func(subject)
	}{
		{"Probe", subject.testProbe},
		{"List", subject.testList},
		{"Scope", subject.testScope},
		{"ReadAt", subject.testReadAt},
		{"TryReadAt", subject.testTryReadAt},
		{"Get", subject.testGet},
		{"Put", subject.testPut},
		{"Replace", subject.testReplace},
		{"Create", subject.testCreate},
		{"SecondSync", subject.testSecondSync},
		{"Remove", subject.testRemove},
		{"Uncache", subject.testUncache},
		{"CheckWrite", subject.testCheckWrite},
		{"BadNames", subject.testBadNames},
		{"Concurrency", subject.testConcurrency},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := subject{t, fresh(t)}
			t.Cleanup(func() { s.must(s.Close()) })
			s.must(s.Make())
			c.test(s)
		})
	}
}

// A subject is a node under test.
type subject struct {
	t *testing.T
	node.Node
}

func (s subject) must(err error) {
	s.t.Helper()
	s.want(err, nil)
}

func (s subject) want(err, want error) {
	s.t.Helper()
	if !errors.Is(err, want) {
		s.t.Fatalf("got error %v, want %v", err, want)
	}
}

func (s subject) put(name, data string) {
	s.t.Helper()
	s.must(s.Put(name, []byte(data)))
}

func (s subject) create(name, data string) node.Writer {
	s.t.Helper()
	w, err := s.Create(name)
	s.must(err)
	s.t.Cleanup(func() { w.Close() })
	s.must(w.Write([]byte(data)))
	return w
}

// holds checks a file through both Get and ReadAt.
func (s subject) holds(name, want string) {
	s.t.Helper()
	got, err := s.Get(name, int64(len(want)))
	s.must(err)
	p := make([]byte, len(want)+1)
	n, err := s.ReadAt(name, p, 0)
	s.want(err, io.EOF)
	if string(got) != want || string(p[:n]) != want {
		s.t.Fatalf("%s: Get gave %.40q and ReadAt %.40q, want %.40q", name, got, p[:n], want)
	}
}

func (s subject) lists(want ...node.File) {
	s.t.Helper()
	got, err := node.List(s.Node)
	s.must(err)
	if !slices.Equal(got, want) {
		s.t.Fatalf("listed %v, want %v", got, want)
	}
}

func (s subject) testScope() {
	for _, name := range []string{"a", "b", "b1", "c"} {
		s.put(name, "")
	}
	var names []string
	s.must(s.Scan(node.Scope{From: "b1", AtMost: 2}, func(files []node.File) error {
		for _, file := range files {
			names = append(names, file.Name)
		}
		return nil
	}))
	if slices.Sort(names); !slices.Equal(names, []string{"b1", "c"}) {
		s.t.Fatalf("from b1 on it listed %v", names)
	}
	s.want(s.Scan(node.Scope{AtMost: 3}, func([]node.File) error { return nil }), node.ErrTooMany)
	s.want(s.Scan(node.Scope{}, func([]node.File) error { return io.ErrClosedPipe }), io.ErrClosedPipe)
}

func (s subject) testProbe() {
	s.put("a", "kept")
	s.must(s.Make())
	before, err := s.Probe()
	s.must(err)
	if !before.Exists || before.Filesystem == 0 || before.Free <= 0 || s.Location() == "" {
		s.t.Fatalf("%q probed as %+v", s.Location(), before)
	}
	s.must(s.Close())
	after, err := s.Probe()
	s.must(err)
	if after.Filesystem != before.Filesystem {
		s.t.Fatalf("the fingerprint changed from %x to %x", before.Filesystem, after.Filesystem)
	}
	s.holds("a", "kept")
}

func (s subject) testList() {
	s.lists()
	s.put("c", "123")
	s.put("a", "")
	s.must(s.create("b", "12").Sync())
	s.holds("b", "12")
	s.holds("c", "123")
	s.lists(node.File{Name: "a"}, node.File{Name: "b", Size: 2}, node.File{Name: "c", Size: 3})
}

func (s subject) testReadAt() {
	s.put("a", "0123456789")
	for _, c := range []struct {
		off, size int64
		want      string
		err       error
	}{
		{0, 10, "0123456789", nil},
		{0, 1, "0", nil},
		{3, 4, "3456", nil},
		{3, 0, "", nil},
		{8, 4, "89", io.EOF},
		{10, 1, "", io.EOF},
		{1 << 40, 1, "", io.EOF},
	} {
		p := make([]byte, c.size)
		n, err := s.ReadAt("a", p, c.off)
		if string(p[:n]) != c.want || !errors.Is(err, c.err) || errors.Unwrap(err) != nil {
			s.t.Errorf("%d bytes at %d: got %q, %v; want %q, %v", c.size, c.off, p[:n], err, c.want, c.err)
		}
	}
	if _, err := s.ReadAt("a", make([]byte, 1), -1); err == nil {
		s.t.Error("read at a negative offset")
	}
	_, err := s.ReadAt("absent", make([]byte, 1), 0)
	s.want(err, fs.ErrNotExist)
}

func (s subject) testTryReadAt() {
	s.put("a", "0123456789")
	s.holds("a", "0123456789")
	p := make([]byte, 4)
	if s.TryReadAt("a", p, 3) && string(p) != "3456" {
		s.t.Errorf("read %q, want 3456", p)
	}
	if s.TryReadAt("a", p, 8) || s.TryReadAt("a", p, -1) || s.TryReadAt("absent", p, 0) {
		s.t.Error("read bytes that do not exist")
	}
	if n := testing.AllocsPerRun(10, func() { s.TryReadAt("a", p, 3) }); n != 0 {
		s.t.Errorf("%v allocations a call", n)
	}
}

func (s subject) testGet() {
	s.put("a", "12345")
	_, err := s.Get("a", 4)
	s.want(err, node.ErrTooLarge)
	_, err = s.Get("absent", 4)
	s.want(err, fs.ErrNotExist)
	data, err := s.Get("a", 1<<60)
	s.must(err)
	clear(data)
	s.holds("a", "12345")
}

func (s subject) testPut() {
	for _, want := range []string{"first", "a longer one", "", "last"} {
		data := []byte(want)
		s.must(s.Put("a", data))
		clear(data)
		s.holds("a", want)
	}
	s.lists(node.File{Name: "a", Size: 4})
}

func (s subject) testReplace() {
	replacement := func(parts ...string) node.Writer {
		w, err := s.Replace("a")
		s.must(err)
		for _, part := range parts {
			s.must(w.Write([]byte(part)))
		}
		return w
	}
	s.put("a", "old")
	s.holds("a", "old")
	s.must(replacement("given ", "up").Close())
	w := replacement("new", " one")
	s.holds("a", "old")
	s.lists(node.File{Name: "a", Size: 3})
	s.must(w.Sync())
	s.must(w.Close())
	s.holds("a", "new one")
	s.lists(node.File{Name: "a", Size: 7})
}

func (s subject) testCreate() {
	w := s.create("a", "head")
	large := strings.Repeat("0123456789", 70_000)
	p := []byte(large)
	s.must(w.Write(p))
	clear(p)
	s.must(w.Sync())
	s.must(w.Close())
	if w.Write(p) == nil || w.Sync() == nil {
		s.t.Error("a closed Writer still works")
	}
	// An object store finds the conflict only when the object is sent.
	w, err := s.Create("a")
	if err == nil && !s.Appends() {
		err = errors.Join(w.Sync(), w.Close())
	}
	s.want(err, fs.ErrExist)
	s.holds("a", "head"+large)
}

func (s subject) testSecondSync() {
	w := s.create("a", "one")
	s.must(w.Sync())
	s.holds("a", "one")
	err := errors.Join(w.Write([]byte("two")), w.Sync())
	if !s.Appends() {
		if err == nil {
			s.t.Error("an object took a second Sync")
		}
		s.holds("a", "one")
		return
	}
	s.must(err)
	s.holds("a", "onetwo")
	s.put("a", "another file, no shorter")
	s.want(w.Sync(), fs.ErrNotExist)
	s.want(w.Write([]byte("three")), fs.ErrNotExist)
}

func (s subject) testRemove() {
	s.must(s.Remove("absent"))
	w := s.create("a", "old")
	s.must(w.Sync())
	s.holds("a", "old")
	s.must(s.Remove("a"))
	s.lists()
	_, err := s.ReadAt("a", make([]byte, 1), 0)
	s.want(err, fs.ErrNotExist)
	if w.Sync() == nil {
		s.t.Error("synced a file that was removed")
	}
	s.must(s.create("a", "new").Sync())
	s.holds("a", "new")
}

func (s subject) testUncache() {
	s.must(s.Uncache("absent"))
	s.put("a", "kept")
	s.holds("a", "kept")
	s.must(s.Uncache("a"))
	s.holds("a", "kept")
}

func (s subject) testCheckWrite() {
	s.must(s.CheckWrite())
	s.lists()
}

func (s subject) testBadNames() {
	for _, name := range []string{"", ".", "..", "../a", "a/b", "a\x00"} {
		s.want(s.Put(name, nil), fs.ErrInvalid)
		s.want(s.Remove(name), fs.ErrInvalid)
		_, err := s.Create(name)
		s.want(err, fs.ErrInvalid)
		_, err = s.Get(name, 1)
		s.want(err, fs.ErrInvalid)
		_, err = s.ReadAt(name, make([]byte, 1), 0)
		s.want(err, fs.ErrInvalid)
	}
	s.lists()
}

func (s subject) testConcurrency() {
	s.put("shared", strings.Repeat("-", 1000))
	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			for round := range 10 {
				if err := s.churn(fmt.Sprint("own", worker), byte(worker*10+round)); err != nil {
					s.t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	s.lists(node.File{Name: "shared", Size: 1000})
}

// churn makes every kind of call once, on a file of its own and a shared one.
func (s subject) churn(own string, fill byte) error {
	data, got := bytes.Repeat([]byte{fill}, 1000), make([]byte, 1000)
	w, err := s.Create(own)
	if err != nil {
		return err
	}
	if err := errors.Join(w.Write(data), w.Sync(), w.Close(), s.Put("shared", data)); err != nil {
		return err
	}
	if _, err := s.ReadAt(own, got, 0); err != nil || !bytes.Equal(got, data) {
		return errors.Join(err, errors.New("a file does not hold what was written"))
	}
	if _, err := s.ReadAt("shared", got, 0); err != nil || bytes.Count(got, got[:1]) != len(got) {
		return errors.Join(err, errors.New("a replacement was not atomic"))
	}
	_, probeErr := s.Probe()
	_, listErr := node.List(s.Node)
	return errors.Join(probeErr, listErr, s.Remove(own))
}
