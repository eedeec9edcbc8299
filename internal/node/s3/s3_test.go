package s3

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/internal/node/s3/s3test"
)

// brief is the timeout of tests that wait for a stall to be noticed.
const brief = 6 * time.Second

const identity = "lrcfs-node"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError also makes sure that no error shows a key.
func wantError(t *testing.T, err, want error, text string) {
	t.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want %v with %q", err, want, text)
	}
	if strings.Contains(err.Error(), s3test.AccessKey) || strings.Contains(err.Error(), s3test.SecretKey) {
		t.Fatalf("an error shows a key: %v", err)
	}
}

func open(t *testing.T, location string, o Options) *Node {
	t.Helper()
	if o.Getenv == nil {
		o.Getenv = s3test.Getenv
	}
	if o.Identity == "" { // the tests of claims say otherwise
		o.Identity, o.Release1 = identity, func([]byte) bool { return true }
	}
	n, err := New(location, o)
	must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

// filled returns a node under the prefix n that holds the file a.
func filled(t *testing.T, o Options) (*s3test.Server, *Node) {
	t.Helper()
	server := s3test.New(t)
	n := open(t, server.Location("n"), o)
	must(t, n.Make())
	must(t, n.Put("a", []byte("0123456789")))
	return server, n
}

func probe(n *Node) error {
	_, err := n.Probe()
	return err
}

func create(n *Node, name string, data []byte) error {
	w, err := n.Create(name)
	if err != nil {
		return err
	}
	return errors.Join(w.Write(data), w.Sync(), w.Close())
}

func TestContract(t *testing.T) {
	for name, prefix := range map[string]string{"prefix": "some/where", "whole bucket": "", "odd prefix": "a%20b+c/é&="} {
		t.Run(name, func(t *testing.T) {
			nodetest.Contract(t, func(t *testing.T) node.Node { return open(t, s3test.New(t).Location(prefix), Options{}) })
		})
	}
}

// It cannot be parallel, since the contract counts allocations.
func TestContractInBadWeather(t *testing.T) {
	server, nodes := s3test.New(t), 0
	weather := &s3test.Weather{Every: 4, Faults: []s3test.Fault{
		s3test.Busy, s3test.Cut, s3test.Drop, s3test.Stall, s3test.Cut, s3test.Busy, s3test.Cut,
		s3test.Refuse(http.StatusInternalServerError, "InternalError"), s3test.Cut, s3test.Hang, s3test.Cut,
	}}
	server.Inject(weather.Fault)
	nodetest.Contract(t, func(t *testing.T) node.Node {
		nodes++
		return open(t, server.Location(fmt.Sprint(nodes)), Options{Timeout: brief})
	})
	if weather.Spoiled() < len(weather.Faults) {
		t.Errorf("only %d requests met a fault", weather.Spoiled())
	}
}

func TestLongListingIsCompleteOrFails(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	want := []node.File{{Name: "a", Size: 10}}
	for i := range pageSize + 50 {
		want = append(want, node.File{Name: fmt.Sprintf("f%04d", i), Size: 1})
		server.Put("n/"+want[i+1].Name, []byte{0})
	}
	for _, other := range []string{"n/deeper/file", "n2/file", "n"} {
		server.Put(other, []byte{0})
	}
	laterPage := func(r *http.Request) bool { return r.URL.Query().Has("continuation-token") }
	for _, fault := range []s3test.Fault{nil, s3test.Once(s3test.Cut), s3test.When(laterPage, s3test.Once(s3test.Busy))} {
		server.Inject(fault)
		got, err := node.List(n)
		must(t, err)
		if !slices.Equal(got, want) {
			t.Fatalf("listed %d files, want %d", len(got), len(want))
		}
	}
	server.Inject(s3test.When(laterPage, s3test.Cut))
	got, err := node.List(n)
	wantError(t, err, node.ErrOffline, "listing")
	if got != nil {
		t.Errorf("a listing that failed gave %d files", len(got))
	}
}

func TestLongReadIsSplit(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	data := make([]byte, partSize+1000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	must(t, n.Put("long", data))
	server.Traffic()
	p := make([]byte, 2*partSize+1)
	count, err := n.ReadAt("long", p, 7)
	if !errors.Is(err, io.EOF) || !bytes.Equal(p[:count], data[7:]) {
		t.Fatalf("read %d bytes, %v; want %d and the end of the file", count, err, len(data)-7)
	}
	if gets := server.Traffic().Gets; gets != 3 {
		t.Errorf("%d requests, want 3", gets)
	}
}

func TestCreateWhoseReplyIsLost(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(s3test.Once(s3test.Cut))
	must(t, create(n, "b", []byte("ours")))
	for _, other := range []string{"OURS", "our", "ours too"} {
		wantError(t, create(n, "b", []byte(other)), fs.ErrExist, "create b")
	}
	if got := server.Get("n/b"); string(got) != "ours" {
		t.Errorf("the object holds %q", got)
	}
}

func TestUploadDamagedOnTheWayIsSentAgain(t *testing.T) {
	t.Parallel()
	server, n := filled(t, Options{})
	server.Inject(s3test.Once(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		r.Body = io.NopCloser(strings.NewReader("wrong"))
		store.ServeHTTP(w, r)
	}))
	must(t, create(n, "b", []byte("right")))
	if got := server.Get("n/b"); string(got) != "right" {
		t.Errorf("the object holds %q", got)
	}
}

func TestTheLeaseIsNoFile(t *testing.T) {
	t.Parallel()
	_, n := filled(t, Options{})
	wantError(t, n.Put(leaseName, nil), fs.ErrInvalid, leaseName)
	wantError(t, n.Remove(leaseName), fs.ErrInvalid, leaseName)
}
