package sftp

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/internal/node/sftp/sftptest"
	"github.com/lrcfs/lrcfs/test/await"
	"github.com/lrcfs/lrcfs/test/relay"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error, text string) {
	t.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want %v with %q", err, want, text)
	}
}

func serve(t *testing.T, flags ...string) *sftptest.Server {
	server := sftptest.New(t, flags...)
	t.Setenv("PATH", server.Path())
	return server
}

func open(t *testing.T, location string, o Options) *Node {
	t.Helper()
	n, err := New(location, o)
	must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

// filled returns a node that holds the file a, and its directory.
func filled(t *testing.T, server *sftptest.Server, o Options) (*Node, string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "n")
	n := open(t, server.Location(dir), o)
	must(t, n.Make())
	must(t, n.Put("a", []byte("0123456789")))
	return n, dir
}

func probe(n *Node) error {
	_, err := n.Probe()
	return err
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

var elsewhere = Options{Host: &lease.Host{Name: "other", Uptime: lease.ThisHost().Uptime}}

func TestContract(t *testing.T) {
	server := serve(t)
	nodetest.Contract(t, func(t *testing.T) node.Node {
		return open(t, server.Location(t.TempDir()+"/-o%20$(x)%3F;'é/n"), Options{})
	})
}

func TestLinkThatIsDownIsOfflineAndIsDialledAgain(t *testing.T) {
	server := serve(t)
	n, _ := filled(t, server, Options{Timeout: 2 * time.Second})
	for _, weather := range []relay.Weather{{Down: true}, {Stalled: true}} {
		w, err := n.Create("open" + strings.Repeat("x", server.Dials()))
		must(t, err)
		server.Set(weather)
		calls := []func() error{
			func() error { return probe(n) },
			func() error { _, err := node.List(n); return err },
			func() error { _, err := n.Get("a", 100); return err },
			func() error { _, err := n.ReadAt("a", make([]byte, 1<<20), 2); return err },
			func() error { _, err := n.Create("c"); return err },
			func() error { return n.Put("b", []byte("b")) },
			func() error { return n.Remove("d") },
			func() error { return w.Write(noise(4 << 20)) },
		}
		errs := make(chan error)
		for _, call := range calls {
			go func() { errs <- call() }()
		}
		for range calls {
			err := await.Receive(t, errs)
			if !errors.Is(err, node.ErrOffline) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) {
				t.Errorf("%+v gave the error %v", weather, err)
			}
		}
		server.Set(relay.Weather{})
		must(t, probe(n))
		must(t, n.Put("b", nil))
		wantError(t, w.Sync(), node.ErrOffline, "")
	}
}

func TestReadsComeWholeOrNotAtAllWhileLinksAreCut(t *testing.T) {
	server := serve(t)
	n, _ := filled(t, server, Options{})
	data, p := noise(8<<20), make([]byte, 8<<20)
	must(t, n.Put("long", data))
	for wait := range 8 {
		time.AfterFunc(time.Duration(wait)*time.Millisecond, server.Cut)
		count, err := n.ReadAt("long", p, 0)
		if err != nil && !errors.Is(err, node.ErrOffline) || err == nil && !bytes.Equal(p[:count], data) {
			t.Fatalf("read %d bytes, %v", count, err)
		}
	}
}

func TestLinkThatDroppedWhileIdleCostsNoRead(t *testing.T) {
	server := serve(t)
	n, _ := filled(t, server, Options{})
	server.Cut()
	_, err := n.ReadAt("a", make([]byte, 4), 0)
	must(t, err)
}

func TestSlowUploadOutlastsTheTimeout(t *testing.T) {
	server := serve(t)
	n, dir := filled(t, server, Options{Timeout: 2 * time.Second})
	server.Set(relay.Weather{Uplink: 100 << 10})
	data := noise(500 << 10)
	must(t, n.Put("slow", data))
	if got, _ := os.ReadFile(filepath.Join(dir, "slow")); !bytes.Equal(got, data) || server.Dials() != 1 {
		t.Errorf("%d bytes arrived, over %d links", len(got), server.Dials())
	}
}

func TestServerThatCannotSyncIsRefused(t *testing.T) {
	for request, reason := range map[string]string{"fsync": "cannot sync", "posix-rename": "cannot replace"} {
		dir := t.TempDir()
		n := open(t, serve(t, "-P", request).Location(dir), Options{})
		wantError(t, n.Make(), node.ErrOffline, reason)
		wantError(t, n.Put("a", nil), node.ErrOffline, reason)
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%v was left behind", left)
		}
	}
}

func TestOneWriter(t *testing.T) {
	server := serve(t)
	first, dir := filled(t, server, Options{})
	second := open(t, first.Location(), elsewhere)
	claims, _ := filepath.Glob(filepath.Join(dir, workName, lease.Prefix+"*"))
	age := func(d time.Duration) { must(t, os.Chtimes(claims[0], time.Time{}, time.Now().Add(-d))) }
	age(lease.Term - time.Minute)
	wantError(t, probe(second), node.ErrLocked, "has its lease")
	wantError(t, second.Put("a", nil), node.ErrLocked, "has its lease")

	// A replacement of the first writer's must not land once the second has the lease.
	w, err := first.replace("a")
	must(t, err)
	must(t, w.Write([]byte("late")))
	age(lease.Term + 2*time.Second)
	must(t, probe(second))
	must(t, second.Put("a", []byte("newer")))
	wantError(t, w.link.PosixRename(w.path, filepath.Join(dir, "a")), fs.ErrNotExist, "")
	must(t, errors.Join(first.Close(), second.Close()))
	if left, _ := os.ReadDir(dir); len(left) != 1 {
		t.Errorf("the directory holds %v", left)
	}
}

func TestReadOnlyServer(t *testing.T) {
	writer, dir := filled(t, serve(t), Options{})
	location := serve(t, "-R").Location(dir)
	reader := open(t, location, Options{Reader: true})
	must(t, errors.Join(probe(reader), reader.CheckWrite()))
	if files, err := node.List(reader); !slices.Equal(files, []node.File{{Name: "a", Size: 10}}) {
		t.Errorf("listed %v, %v", files, err)
	}
	must(t, writer.Close())
	if info, err := open(t, location, Options{}).Probe(); err != nil || info.Refusal != syscall.EACCES {
		t.Errorf("a writer's probe gave %+v, %v", info, err)
	}
}

func TestAbsentDirectoryIsToldFromAnotherDisk(t *testing.T) {
	n, dir := filled(t, serve(t), Options{})
	before, err := n.Probe()
	must(t, errors.Join(err, os.RemoveAll(dir)))
	after, err := n.Probe()
	must(t, err)
	other, err := open(t, strings.Replace(n.Location(), dir, "/proc/lrcfs/n", 1), Options{}).Probe()
	if err != nil || after.Exists || after.Filesystem != before.Filesystem || other.Filesystem == before.Filesystem {
		t.Errorf("it was %+v and is %+v; another is %+v, %v", before, after, other, err)
	}
	must(t, errors.Join(n.Make(), n.Put("a", nil)))
}

func TestUnknownHostKeyIsNoPrompt(t *testing.T) {
	known, unknown := serve(t), sftptest.New(t)
	t.Setenv("PATH", known.Path())
	wantError(t, probe(open(t, unknown.Location("/n"), Options{})), node.ErrOffline, "Host key verification failed")
}

// The ssh of a jump host that has stalled would wait for ever, and each dial would add one.
func TestLinkLeavesNoProcessBehind(t *testing.T) {
	for name, ending := range map[string]string{"stalled": "wait", "failed": "exit 255"} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			fifo := filepath.Join(dir, "fifo")
			must(t, syscall.Mkfifo(fifo, 0o600))
			held, err := os.OpenFile(fifo, os.O_RDONLY|syscall.O_NONBLOCK, 0)
			must(t, err)
			defer held.Close()
			must(t, os.WriteFile(filepath.Join(dir, "ssh"), []byte("#!/bin/sh\nexec 3>'"+fifo+"'\necho >&3\nsleep 20 >/dev/null &\n"+ending+"\n"), 0o755))
			t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
			wantError(t, probe(open(t, "sftp://127.0.0.1/n", Options{Timeout: 2 * time.Second})), node.ErrOffline, "")
			must(t, held.SetReadDeadline(time.Now().Add(10*time.Second)))
			if said, err := io.ReadAll(held); err != nil || len(said) == 0 {
				t.Errorf("what ssh started has not ended: %q, %v", said, err)
			}
		})
	}
}

func TestNothingInALocationIsAnOption(t *testing.T) {
	place, err := config.ParseSFTP("sftp://ann@host:2222/-oProxyCommand=x")
	must(t, err)
	args := sshCommand(place).Args
	if got := strings.Join(args[1+len(sshOptions):], " "); got != "-p 2222 -l ann -s -- host sftp" || !slices.Contains(args, "-oBatchMode=yes") {
		t.Errorf("ssh gets %q", args)
	}
}
