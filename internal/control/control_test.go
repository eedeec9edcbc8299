package control

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	waiting "github.com/lrcfs/lrcfs/test/await"
)

type none = struct{}

func want(t *testing.T, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
}

// listen returns a server with a handler that repeats its request.
func listen(t *testing.T) (*Server, Address) {
	a := VolumeAddress(t.TempDir())
	s, err := Listen(a)
	want(t, err, nil)
	t.Cleanup(func() { want(t, s.Close(), nil) })
	Handle(s, "echo", func(_ context.Context, req string, _ func(Progress)) (string, error) { return req, nil })
	return s, a
}

// start makes a call in the background.
func start(ctx context.Context, a Address, name string) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := Call[string, string](ctx, a, name, "", nil)
		done <- err
	}()
	return done
}

func stillWaiting(t *testing.T, call <-chan error) {
	t.Helper()
	select {
	case err := <-call:
		t.Fatalf("the call ended with %v", err)
	case <-time.After(50 * time.Millisecond):
	}
}

// handleUntilCancelled adds a handler that says when it starts and ends.
func handleUntilCancelled(s *Server, name string, outcome error) <-chan none {
	events := make(chan none, 2)
	Handle(s, name, func(ctx context.Context, _ string, _ func(Progress)) (string, error) {
		events <- none{}
		<-ctx.Done()
		events <- none{}
		return "", outcome
	})
	return events
}

func connect(t *testing.T, a Address, line string) *net.UnixConn {
	conn, err := dial(t.Context(), a)
	want(t, err, nil)
	t.Cleanup(func() { conn.Close() })
	_, _ = io.WriteString(conn, line) // the server may hang up on a long one
	return conn
}

func TestAddresses(t *testing.T) {
	dir := t.TempDir()
	want(t, os.Symlink(".", dir+"/link"), nil)
	t.Chdir(dir)
	if VolumeAddress("link/absent/") != VolumeAddress(dir+"/absent") || VolumeAddress("link") != VolumeAddress(dir) ||
		MountAddress("link/mnt/") != MountAddress(dir+"/mnt") || MountAddress(".") != MountAddress(dir) {
		t.Error("one place has two addresses")
	}
	if MountAddress(dir) == VolumeAddress(dir) || VolumeAddress("a") == VolumeAddress("b") || MountAddress("link") == MountAddress(dir) {
		t.Error("two places have one address")
	}
}

func TestListeningIsALock(t *testing.T) {
	s, a := listen(t)
	_, err := Listen(a)
	want(t, err, ErrTaken)
	if pid, uid, err := Owner(a); err != nil || pid != os.Getpid() || uid != os.Geteuid() {
		t.Errorf("the owner is %d of user %d, %v", pid, uid, err)
	}
	want(t, s.Close(), nil)
	_, _, err = Owner(a)
	want(t, err, ErrNoServer)
	want(t, waiting.Receive(t, start(t.Context(), a, "echo")), ErrNoServer)
}

func TestResultAndProgress(t *testing.T) {
	s, a := listen(t)
	Handle(s, "count", func(_ context.Context, n int64, report func(Progress)) ([]string, error) {
		for i := range n {
			report(Progress{"count", i + 1, n})
		}
		return []string{"two\nlines", strings.Repeat("x", 100_000)}, nil
	})
	s.Serve()
	for _, n := range []int64{3, 10_000} {
		var done []int64
		res, err := Call[int64, []string](t.Context(), a, "count", n, func(p Progress) { done = append(done, p.Done) })
		want(t, err, nil)
		if res[0] != "two\nlines" || len(res[1]) != 100_000 {
			t.Errorf("got %.20q", res)
		}
		if len(done) < 3 || !slices.IsSorted(done) || done[len(done)-1] != n {
			t.Errorf("counting to %d reported %v", n, done)
		}
	}
}

type misuse bool

func (misuse) Error() string { return "no" }
func (m misuse) Usage() bool { return bool(m) }

func TestErrorsCross(t *testing.T) {
	s, a := listen(t)
	s.Serve()
	Handle(s, "typed", func(context.Context, int, func(Progress)) (none, error) { return none{}, nil })
	for name, err := range map[string]error{"plain": io.EOF, "usage": fmt.Errorf("x: %w", misuse(true)), "other": misuse(false)} {
		Handle(s, name, func(context.Context, string, func(Progress)) (string, error) { return "", err })
	}
	for name, expected := range map[string]RemoteError{
		"plain":   {"EOF", false},
		"usage":   {"x: no", true},
		"other":   {"no", false},
		"typed":   {"the running process cannot read the request", false},
		"unknown": {`the running process does not know the call "unknown"`, false},
	} {
		got, ok := errors.AsType[*RemoteError](waiting.Receive(t, start(t.Context(), a, name)))
		if !ok || !strings.HasPrefix(got.Message, expected.Message) || got.Usage != expected.Usage {
			t.Errorf("%s gave %#v", name, got)
		}
	}
}

func TestCallersWaitForServe(t *testing.T) {
	s, a := listen(t)
	call := start(t.Context(), a, "echo")
	stillWaiting(t, call)
	s.Serve()
	want(t, waiting.Receive(t, call), nil)
}

func TestCloseWithoutServe(t *testing.T) {
	s, a := listen(t)
	conn := connect(t, a, `{"call":"echo","body":""}`+"\n")
	want(t, s.Close(), nil)
	_, err := await(bufio.NewReader(conn), nil)
	want(t, err, ErrGone)
}

func TestHangingUpCancelsTheHandler(t *testing.T) {
	s, a := listen(t)
	events := handleUntilCancelled(s, "wait", nil)
	s.Serve()
	ctx, cancel := context.WithCancel(t.Context())
	call := start(ctx, a, "wait")
	waiting.Receive(t, events)
	cancel()
	want(t, waiting.Receive(t, call), context.Canceled)
	waiting.Receive(t, events)
}

func TestDrainHoldsCallsUntilClose(t *testing.T) {
	s, a := listen(t)
	cutEvents := handleUntilCancelled(s, "cut", fmt.Errorf("scrub: %w", context.Canceled))
	finishedEvents := handleUntilCancelled(s, "finished", nil)
	s.Serve()
	cut, finished := start(t.Context(), a, "cut"), start(t.Context(), a, "finished")
	waiting.Receive(t, cutEvents)
	waiting.Receive(t, finishedEvents)

	s.Drain()
	if len(cutEvents) != 1 || len(finishedEvents) != 1 {
		t.Error("Drain did not wait for the handlers")
	}
	want(t, waiting.Receive(t, finished), nil)
	late := connect(t, a, `{"call":"echo","body":""}`+"\n")
	stillWaiting(t, cut)

	go s.Close()
	want(t, waiting.Receive(t, cut), ErrGone)
	_, err := await(bufio.NewReader(late), nil)
	want(t, err, ErrGone)
	next, err := Listen(a)
	want(t, err, nil)
	want(t, next.Close(), nil)
}

func TestSuspendedClientHoldsNothingUp(t *testing.T) {
	s, a := listen(t)
	reported := make(chan none)
	Handle(s, "chatty", func(_ context.Context, _ string, report func(Progress)) (none, error) {
		for range 1000 {
			report(Progress{Task: strings.Repeat("x", 10_000)})
		}
		close(reported)
		return none{}, nil
	})
	s.Serve()
	connect(t, a, `{"call":"chatty","body":""}`+"\n")
	waiting.Receive(t, reported)
	want(t, s.Close(), nil)
}

func TestBadRequestsAreRefused(t *testing.T) {
	s, a := listen(t)
	s.Serve()
	for _, line := range []string{"nonsense\n", strings.Repeat(" ", 2*maxRequest)} {
		_, err := await(bufio.NewReader(connect(t, a, line)), nil)
		if _, ok := errors.AsType[*RemoteError](err); !ok {
			t.Errorf("%.10q gave %v", line, err)
		}
	}
	_, err := Call[string, string](t.Context(), a, "echo", strings.Repeat("x", maxRequest), nil)
	want(t, err, errTooLong)
}

// asUser runs fn on a thread with another effective uid, which ends with it.
func asUser(t *testing.T, uid uintptr, fn func()) {
	done := make(chan none)
	go func() {
		defer close(done)
		runtime.LockOSThread()
		const unchanged = ^uintptr(0)
		if _, _, errno := syscall.RawSyscall(syscall.SYS_SETRESUID, unchanged, uid, unchanged); errno != 0 {
			t.Error(errno)
			return
		}
		defer syscall.RawSyscall(syscall.SYS_SETRESUID, unchanged, 0, unchanged) //nolint:errcheck // the thread ends
		fn()
	}()
	<-done
}

func TestOnlyTheOwnerAndRootMayCall(t *testing.T) {
	cases := []struct {
		client, server int
		allowed        bool
	}{{0, 0, true}, {0, 12345, true}, {12345, 12345, true}, {12345, 0, false}, {12346, 12345, false}}
	for _, c := range cases {
		if mayCall(c.client, c.server) != c.allowed {
			t.Errorf("%+v", c)
		}
		if os.Geteuid() != 0 {
			continue // only root can act out the case
		}
		var s *Server
		var err, rawErr error
		index := t.TempDir()
		want(t, os.Chown(index, c.server, -1), nil)
		a := VolumeAddress(index)
		asUser(t, uintptr(c.server), func() { s, err = Listen(a) })
		want(t, err, nil)
		Handle(s, "ping", func(context.Context, none, func(Progress)) (none, error) { return none{}, nil })
		s.Serve()
		asUser(t, uintptr(c.client), func() {
			_, err = Call[none, none](t.Context(), a, "ping", none{}, nil)
			_, rawErr = await(bufio.NewReader(connect(t, a, `{"call":"ping","body":{}}`+"\n")), nil)
		})
		if c.allowed != (err == nil) || c.allowed == errors.Is(err, ErrOtherUser) || c.allowed != (rawErr == nil) {
			t.Errorf("%+v: the client says %v, and the server %v", c, err, rawErr)
		}
		want(t, s.Close(), nil)
	}
}

func TestOnlyOwnersOfTheIndexMayServe(t *testing.T) {
	dir, owner := t.TempDir(), os.Geteuid()
	if owner == 0 {
		owner = 12345
		want(t, os.Chown(dir, owner, -1), nil)
	}
	for _, index := range []string{dir, dir + "/deleted/index"} {
		if a := VolumeAddress(index); !a.mayServe(owner) || !a.mayServe(os.Geteuid()) || a.mayServe(owner+1) {
			t.Errorf("%s: the wrong users are believed", index)
		}
	}
}

func TestWaitExit(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), "cat")
	input, err := cmd.StdinPipe()
	want(t, err, nil)
	want(t, cmd.Start(), nil)
	short, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	want(t, WaitExit(short, cmd.Process.Pid), context.DeadlineExceeded)

	want(t, input.Close(), nil)
	want(t, WaitExit(t.Context(), cmd.Process.Pid), nil) // a zombie
	want(t, cmd.Wait(), nil)
	want(t, WaitExit(t.Context(), cmd.Process.Pid), nil)
}
