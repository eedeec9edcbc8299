package node_test

import (
	"os"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/node"
)

// lockAsAnotherHost takes only the lock that crosses a network.
func lockAsAnotherHost(t *testing.T, d *node.Dir) (*os.File, error) {
	t.Helper()
	f, err := os.OpenFile(in(d, node.LockName), os.O_RDWR|os.O_CREATE, 0o600)
	must(t, err)
	return f, syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
}

func TestAnotherHostIsKeptOut(t *testing.T) {
	d := madeDir(t, "a")
	for range 2 {
		f, err := lockAsAnotherHost(t, d)
		want(t, err, syscall.EWOULDBLOCK)
		must(t, f.Close())
		must(t, os.Remove(in(d, node.LockName))) // the next Put makes it again
		must(t, d.Put("a", nil))
	}
}

func TestAnotherHostKeepsUsOut(t *testing.T) {
	d := madeDir(t) // as release 1 leaves it, with no lock file
	f, err := lockAsAnotherHost(t, d)
	must(t, err)
	want(t, d.Put("a", nil), node.ErrLocked)
	must(t, d.Close())
	_, err = d.Probe()
	want(t, err, node.ErrLocked)
	must(t, f.Close())
	probe(t, d)
}

func TestCloseLetsGoOfFilesThatAreBeingWritten(t *testing.T) {
	d := madeDir(t, "a")
	must(t, create(t, d, "b").Write([]byte("x")))
	must(t, d.Close())
	if n := openUnder(t, d.Location()); n != 0 {
		t.Errorf("%d descriptors are still open", n)
	}
}
