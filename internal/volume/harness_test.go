package volume

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/test/await"
)

// fixture is a volume on in-memory nodes. Its helpers keep the references that
// they get, as the kernel would.
type fixture struct {
	*Volume
	tb     testing.TB
	rig    *ledgertest.Rig
	logged *bytes.Buffer
}

// newFixture makes a volume that is checked for consistency when the test ends.
func newFixture(tb testing.TB) *fixture {
	tb.Helper()
	f := &fixture{tb: tb, rig: ledgertest.New(tb), logged: &bytes.Buffer{}}
	check(tb, Format(f.rig.Ledger, 10, 20))
	f.open()
	tb.Cleanup(func() {
		f.Close()
		f.checkTree()
		equal(tb, "the log", f.logged.String(), "")
	})
	return f
}

func (f *fixture) open() {
	f.Volume = must(Open(f.rig.Ledger, zerolog.New(zerolog.SyncWriter(f.logged))))(f.tb)
}

func (f *fixture) reopen() {
	f.Close()
	f.rig.Reopen()
	f.open()
}

// crash cuts the power, with whatever is referenced still referenced.
func (f *fixture) crash() {
	f.refs.mu.Lock()
	clear(f.refs.orphans)
	f.refs.mu.Unlock()
	f.Close()
	f.rig.Crash()
	f.open()
}

var (
	fileSpec = Spec{Mode: syscall.S_IFREG | 0o644}
	dirSpec  = Spec{Mode: syscall.S_IFDIR | 0o755}
)

func (f *fixture) mkdir(dir Ino, name string) Ino {
	f.tb.Helper()
	return must(f.Create(dir, name, dirSpec))(f.tb).Ino
}

func (f *fixture) file(dir Ino, name string, content []byte) Ino {
	f.tb.Helper()
	ino := must(f.Create(dir, name, fileSpec))(f.tb).Ino
	must(f.Write(Target{Ino: ino}, content))(f.tb)
	return ino
}

func (f *fixture) stat(ino Ino) Attr {
	f.tb.Helper()
	return must(f.Stat(ino))(f.tb)
}

func (f *fixture) wantContent(ino Ino, want []byte) {
	f.tb.Helper()
	buf := bytes.Repeat([]byte{0xee}, len(want)+1)
	if got := buf[:must(f.Read(ino, 0, buf))(f.tb)]; !bytes.Equal(got, want) {
		f.tb.Fatalf("inode %d holds %d bytes %.40q, want %d bytes %.40q", ino, len(got), got, len(want), want)
	}
}

// names lists dir one entry at a time, without the dots.
func (f *fixture) names(dir Ino) string {
	f.tb.Helper()
	var names []string
	for after := uint64(dotDotCookie); ; {
		before := len(names)
		check(f.tb, f.List(dir, after, false, func(e Entry) bool {
			names, after = append(names, e.Name), e.Cookie
			return false
		}))
		if len(names) == before {
			return strings.Join(names, " ")
		}
	}
}

// awaitFreed waits for the reaper to free ino.
func (f *fixture) awaitFreed(ino Ino) {
	f.tb.Helper()
	await.Until(f.tb, fmt.Sprintf("inode %d to be freed", ino), func() bool { return failure(f.Stat(ino)) != nil })
	wantError(f.tb, failure(f.Stat(ino)), syscall.ESTALE)
}

// forge replaces a stored record, and returns the function that restores it.
func (f *fixture) forge(key string, value []byte) (restore func()) {
	var old []byte
	check(f.tb, f.rig.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) (err error) {
		old, err = tx.Get(key)
		tx.Put(key, value)
		return err
	}))
	return func() { f.forge(key, old) }
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return b
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(tb testing.TB) T {
		tb.Helper()
		check(tb, err)
		return value
	}
}

// failure keeps only the error of a call.
func failure[T any](_ T, err error) error { return err }

func wantError(tb testing.TB, got, want error) {
	tb.Helper()
	if !errors.Is(got, want) {
		tb.Fatalf("got error %v, want %v", got, want)
	}
}

func equal[T comparable](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if got != want {
		tb.Fatalf("%s is %v, want %v", what, got, want)
	}
}
