package lrcfs_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// packageDir is where the tests began.
var packageDir string

// TestMain runs the examples in a directory that holds vol.json.
func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "lrcfs-example-")
	if err == nil {
		defer os.RemoveAll(dir)
		packageDir, err = os.Getwd()
	}
	if err == nil {
		_, err = makeVolume(dir, func(b *builder) {
			notes := b.dir(volume.Root, "notes")
			todo := b.file(notes, "todo.txt", "buy disks\n")
			b.keep(b.ledger.CreateSnapshot("monday"))
			b.write(todo, 10, "plug them in\n")
			b.link(volume.Root, "latest", "notes/todo.txt")
		})
	}
	if err := errors.Join(err, os.Chdir(dir)); err != nil {
		panic(err)
	}
	m.Run()
}

// A builder fills a volume with no mount, and keeps its errors.
type builder struct {
	ledger *ledger.Ledger
	volume *volume.Volume
	err    error
}

func (b *builder) keep(err error) { b.err = errors.Join(b.err, err) }

func (b *builder) make(dir volume.Ino, name string, spec volume.Spec) volume.Ino {
	attr, err := b.volume.Create(dir, name, spec)
	b.keep(err)
	return attr.Ino
}

func (b *builder) dir(dir volume.Ino, name string) volume.Ino {
	return b.make(dir, name, volume.Spec{Mode: syscall.S_IFDIR | 0o755})
}

func (b *builder) link(dir volume.Ino, name, target string) {
	b.make(dir, name, volume.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target})
}

func (b *builder) file(dir volume.Ino, name, contents string) volume.Ino {
	ino := b.make(dir, name, volume.Spec{Mode: syscall.S_IFREG | 0o644})
	b.write(ino, 0, contents)
	return ino
}

func (b *builder) write(ino volume.Ino, off int64, contents string) {
	_, err := b.volume.Write(volume.Target{Ino: ino, Offset: off}, []byte(contents))
	b.keep(err)
}

// makeVolume makes dir/vol.json, on the nodes dir/0 to dir/3.
func makeVolume(dir string, fill func(*builder)) (path string, err error) {
	var locations []string
	for i := range 4 {
		locations = append(locations, filepath.Join(dir, fmt.Sprint(i)))
	}
	cfg, err := config.New(filepath.Join(dir, "vol.json"), locations)
	if err != nil {
		return "", err
	}
	layout, err := lrc.Choose(len(locations), lrc.DefaultRequest(len(locations)))
	if err != nil {
		return "", err
	}
	if _, err := service.Create(cfg, layout, service.CreateOptions{WriteConfig: true}); err != nil {
		return "", err
	}
	return cfg.Path, change(cfg.Path, fill)
}

// change writes to a volume that nobody holds.
func change(path string, fill func(*builder)) error {
	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	var nodes []node.Node
	for _, location := range cfg.Nodes {
		nodes = append(nodes, node.NewDir(location))
	}
	f := fleet.New(nodes, fleet.Options{})
	defer f.Close()
	store, err := stripe.Open(f, stripe.Options{})
	if err != nil {
		return err
	}
	b := new(builder)
	if b.ledger, err = ledger.Open(f, store, ledger.Options{IndexDir: cfg.Index}); err != nil {
		return err
	}
	if b.volume, err = volume.Open(b.ledger, zerolog.Nop()); err == nil {
		fill(b)
		b.volume.Close()
	}
	return errors.Join(err, b.err, b.ledger.Close())
}

func newVolume(t *testing.T, fill func(*builder)) string {
	t.Helper()
	path, err := makeVolume(t.TempDir(), fill)
	check(t, err)
	return path
}

func open(t *testing.T, path string, o lrcfs.Options) *lrcfs.Volume {
	t.Helper()
	v, err := lrcfs.Open(t.Context(), path, o)
	check(t, err)
	t.Cleanup(func() { _ = v.Close() }) // the test may have closed it
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func failure[T any](_ T, err error) error { return err }
