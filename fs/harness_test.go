package fs

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/await"
)

// deadline is when a test's server is killed, which fails whatever waits for it.
const deadline = time.Minute

// testMount is a fresh volume that another process serves.
type testMount struct {
	t        *testing.T
	dir      string
	server   *exec.Cmd
	commands io.WriteCloser
	replies  *bufio.Reader
	log      bytes.Buffer
	wantLog  string // part of the log, if a fault is expected
	dead     bool
}

// newMount mounts a volume for the length of the test. For root it is open to
// all users and honours devices and setuid bits.
func newMount(t *testing.T) *testMount {
	t.Helper()
	if os.Geteuid() == 0 {
		return mountWith(t, mountPoint(t), "allow_other,dev,suid")
	}
	return mountWith(t, mountPoint(t), "")
}

// mountPoint makes a directory that any user can reach, with a name that the mount table escapes.
func mountPoint(t *testing.T) string {
	t.Helper()
	dir := must(os.MkdirTemp("", "lrcfs mount "))(t)
	t.Cleanup(func() { check(t, errors.Join(ClearDead(dir), os.Remove(dir))) })
	return dir
}

func mountWith(t *testing.T, dir, options string) *testMount {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), deadline)
	m := &testMount{t: t, dir: dir, server: exec.CommandContext(ctx, must(os.Executable())(t))}
	m.server.Env = append(os.Environ(), dirVariable+"="+dir, optionsVariable+"="+options, "GORACE=atexit_sleep_ms=0")
	m.server.Stderr = &m.log
	m.server.Cancel = func() error { return m.server.Process.Signal(unix.SIGQUIT) } // to log where it hangs
	m.server.WaitDelay = 5 * time.Second
	m.commands = must(m.server.StdinPipe())(t)
	m.replies = bufio.NewReader(must(m.server.StdoutPipe())(t))
	check(t, m.server.Start())
	t.Cleanup(func() {
		defer cancel()
		m.stop()
	})
	m.await()
	return m
}

// stop ends the server, which must unmount cleanly and have logged no unexpected fault.
func (m *testMount) stop() {
	if m.dead {
		return
	}
	closeErr := m.commands.Close()
	out, readErr := io.ReadAll(m.replies)
	err := errors.Join(closeErr, readErr, m.server.Wait())
	if log := m.log.String(); err != nil || !strings.Contains(log, m.wantLog) || m.wantLog == "" && log != "" {
		m.t.Errorf("server: %v\n%s%s", err, out, &m.log)
	}
}

// awaitDeath waits for a server that is meant to end badly.
func (m *testMount) awaitDeath() {
	m.t.Helper()
	m.dead = true
	if m.server.Wait() == nil {
		m.t.Fatal("the server ended without a fault")
	}
}

func (m *testMount) await() {
	m.t.Helper()
	if reply, err := m.replies.ReadString('\n'); reply != "ok\n" {
		m.t.Fatalf("server replied %q, %v", reply, err)
	}
}

// do has the server carry out one of the commands in serve.
func (m *testMount) do(command string) {
	m.t.Helper()
	must(fmt.Fprintln(m.commands, command))(m.t)
	m.await()
}

// twice runs checks as the kernel has cached things, and again as they are stored.
func (m *testMount) twice(checks func()) {
	m.t.Helper()
	checks()
	m.do("remount")
	checks()
}

func (m *testMount) path(name string) string { return filepath.Join(m.dir, name) }

func (m *testMount) write(name string, data []byte) {
	m.t.Helper()
	check(m.t, os.WriteFile(m.path(name), data, 0o644))
}

// create makes an empty file with exactly these permissions.
func (m *testMount) create(name string, perm uint32) {
	m.t.Helper()
	m.write(name, nil)
	check(m.t, unix.Chmod(m.path(name), perm))
}

// mkdir makes a directory with exactly these permissions.
func (m *testMount) mkdir(name string, perm uint32) {
	m.t.Helper()
	check(m.t, unix.Mkdir(m.path(name), 0o700))
	check(m.t, unix.Chmod(m.path(name), perm))
}

// open opens a file that is closed at the end of the test, if not before.
func (m *testMount) open(name string, flags int) *os.File {
	m.t.Helper()
	f := must(os.OpenFile(m.path(name), flags, 0o644))(m.t)
	m.t.Cleanup(func() {
		if err := f.Close(); !errors.Is(err, os.ErrClosed) {
			check(m.t, err)
		}
	})
	return f
}

func (m *testMount) stat(name string) (st unix.Stat_t) {
	m.t.Helper()
	check(m.t, unix.Lstat(m.path(name), &st))
	return st
}

func (m *testMount) statfs() (st unix.Statfs_t) {
	m.t.Helper()
	check(m.t, unix.Statfs(m.dir, &st))
	return st
}

func (m *testMount) names(dir string) (names []string) {
	m.t.Helper()
	for _, e := range must(os.ReadDir(m.path(dir)))(m.t) {
		names = append(names, e.Name())
	}
	return names
}

func (m *testMount) wantContent(name string, want []byte) {
	m.t.Helper()
	if got := must(os.ReadFile(m.path(name)))(m.t); !bytes.Equal(got, want) {
		m.t.Fatalf("%q holds %d bytes %.40q, want %d bytes %.40q", name, len(got), got, len(want), want)
	}
}

func (m *testMount) wantPerm(name string, want uint32) {
	m.t.Helper()
	if got := m.stat(name).Mode &^ unix.S_IFMT; got != want {
		m.t.Fatalf("%q has mode %#o, want %#o", name, got, want)
	}
}

// awaitInodes waits until the volume has exactly that many inodes.
func (m *testMount) awaitInodes(want uint64) {
	m.t.Helper()
	await.Until(m.t, "the count of inodes", func() bool {
		st := m.statfs()
		return st.Files-st.Ffree == want
	})
}

// Two users who own nothing on the machine. Each has a group of the same number.
const (
	alice = 61001
	bob   = 61002
)

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Fatal("only root can make devices and act as other users; make test uses sudo")
	}
}

// as runs fn as user, on a thread that is then discarded.
func as(user int, fn func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		// The wrappers of these calls would change every thread.
		for _, call := range []uintptr{unix.SYS_SETRESGID, unix.SYS_SETRESUID} {
			if _, _, errno := unix.RawSyscall(call, uintptr(user), uintptr(user), 0); errno != 0 {
				result <- errno
				return
			}
		}
		result <- fn()
	}()
	return <-result
}

// withFile opens path, runs fn on the descriptor and closes it.
func withFile(path string, flags int, fn func(fd int) error) error {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return err
	}
	return errors.Join(fn(fd), unix.Close(fd))
}

func tryOpen(path string, flags int) error {
	return withFile(path, flags, func(int) error { return nil })
}

func fd(f *os.File) int { return int(f.Fd()) }

// procPath names an open file, even one that has no name.
func procPath(f *os.File) string { return fmt.Sprint("/proc/self/fd/", fd(f)) }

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

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}
