package node

import (
	"errors"
	"runtime"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

func pipe(t *testing.T) (r, w int) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = unix.Close(fds[0]), unix.Close(fds[1]) })
	return fds[0], fds[1]
}

func TestBlockedCallsSurviveCollections(t *testing.T) {
	r, w := pipe(t)
	const readers = 16
	var g errgroup.Group
	for range readers {
		g.Go(func() error {
			var p [1]byte // on the stack, which must stay where it is
			return restart(func() error {
				n, err := (&descriptor{fd: r}).call(unix.SYS_READ, p[:], 0)
				if err == nil && (n != 1 || p[0] != 'x') {
					t.Errorf("read %d bytes, %q", n, p)
				}
				return err
			})
		})
	}
	for range readers {
		runtime.GC()
		if _, err := unix.Write(w, []byte("x")); err != nil {
			t.Fatal(err)
		}
	}
	if err := g.Wait(); err != nil {
		t.Fatal(err)
	}
}

func TestBlockingCallsReportErrors(t *testing.T) {
	r, _ := pipe(t)
	d := &descriptor{fd: r}
	if err := d.sync(); !errors.Is(err, unix.EINVAL) {
		t.Errorf("syncing a pipe gave %v", err)
	}
	if err := d.syncData(); !errors.Is(err, unix.EINVAL) {
		t.Errorf("syncing a pipe's data gave %v", err)
	}
	if n, err := d.readAt(make([]byte, 1), 5); n != 0 || !errors.Is(err, unix.ESPIPE) {
		t.Errorf("reading a pipe at an offset gave %d, %v", n, err)
	}
}
