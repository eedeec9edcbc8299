package fs

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/await"
)

// stuck waits until a thread has been asleep in the kernel for a while.
func stuck(t *testing.T, thread int) {
	t.Helper()
	var last string
	since := time.Now()
	await.Until(t, "the thread to block", func() bool {
		state := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread)))(t))
		if strings.Contains(state, ") Z") {
			t.Fatal("the program did not wait for the nodes")
		}
		io := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/io", thread)))(t))
		if io != last || strings.Contains(state, ") R") {
			since, last = time.Now(), io
		}
		return time.Since(since) >= 200*time.Millisecond
	})
}

// kill starts a program, and signals it once it waits. The nodes go on hanging,
// so the program ends only if its request is given up.
func (m *testMount) kill(signals []unix.Signal, program string, args ...string) {
	m.t.Helper()
	cmd := exec.Command(program, args...)
	check(m.t, cmd.Start())
	for _, signal := range signals {
		stuck(m.t, cmd.Process.Pid)
		check(m.t, cmd.Process.Signal(signal))
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case err := <-ended:
		if want := signals[len(signals)-1].String(); err == nil || !strings.Contains(err.Error(), want) {
			m.t.Fatalf("%s ended with %v, want %s", cmd, err, want)
		}
	case <-time.After(15 * time.Second):
		m.do("resume")
		m.t.Fatalf("%s outlived %v, and then ended with %v", cmd, signals, await.Receive(m.t, ended))
	}
}

var sigkill = []unix.Signal{unix.SIGKILL}

func TestReaderOfHungNodesCanBeKilled(t *testing.T) {
	m, want := newMount(t), randomBytes(1<<20)
	m.write("f", want)
	m.write("program", must(os.ReadFile("/bin/true"))(t))
	check(t, os.Chmod(m.path("program"), 0o755))
	m.do("remount")
	m.do("hang")
	direct := []string{"if=" + m.path("f"), "of=/dev/null", "iflag=direct", "bs=4k"}
	m.kill(sigkill, "dd", direct...)
	m.kill([]unix.Signal{unix.SIGSTOP, unix.SIGCONT, unix.SIGTERM}, "dd", direct...) // only the first is announced
	m.kill([]unix.Signal{unix.SIGABRT}, "prlimit", append([]string{"--core=0", "dd"}, direct...)...)
	m.kill(sigkill, "cat", m.path("f")) // by read-ahead
	m.kill(sigkill, "env", m.path("program"))
	m.do("resume")
	m.wantContent("f", want)
	check(t, exec.Command(m.path("program")).Run())
}

func TestKilledChangesLeaveTheCachesRight(t *testing.T) {
	m, old := newMount(t), randomBytes(8<<10)
	m.write("cached", old)
	m.wantContent("cached", old)
	m.do("hang")
	m.kill(sigkill, "sync", m.path("cached"))
	m.kill(sigkill, "dd", "if=/dev/zero", "of="+m.path("large"), "bs=1M") // until there is no room in memory
	m.kill(sigkill, "dd", "if=/dev/zero", "of="+m.path("cached"), "bs=12k", "count=1", "conv=notrunc")
	size := m.stat("large").Size
	m.do("resume")
	m.twice(func() {
		m.wantContent("cached", old)
		equal(t, "the size", m.stat("large").Size, size)
	})
}

func TestHandledSignalInterruptsNothing(t *testing.T) {
	m, want := newMount(t), randomBytes(4096)
	m.write("f", want)
	m.do("remount")
	f, got := m.open("f", os.O_RDONLY|unix.O_DIRECT), make([]byte, len(want))
	m.do("hang")
	thread, ended := make(chan int), make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		thread <- unix.Gettid()
		ended <- failure(unix.Pread(fd(f), got, 0)) // package os would hide EINTR
	}()
	reader := await.Receive(t, thread)
	await.Until(t, "the read to block", func() bool {
		call := must(os.ReadFile(fmt.Sprintf("/proc/self/task/%d/syscall", reader)))(t)
		return bytes.HasPrefix(call, fmt.Appendf(nil, "%d ", unix.SYS_PREAD64))
	})
	for _, signal := range []unix.Signal{unix.SIGURG, unix.SIGALRM, unix.SIGCHLD} {
		time.Sleep(2 * lookEvery)
		check(t, unix.Tgkill(os.Getpid(), reader, signal))
	}
	time.Sleep(2 * lookEvery)
	m.do("resume")
	check(t, await.Receive(t, ended))
	equal(t, "that the bytes are right", bytes.Equal(got, want), true)
}

func TestFatalSignals(t *testing.T) {
	const term, kill = "0000000000004000\n", "0000000000000100\n"
	for status, want := range map[string]bool{
		"SigPnd:\t" + kill:                      true,
		"ShdPnd:\t" + term:                      true,
		"ShdPnd:\t" + term + "SigCgt:\t" + term: false,
		"ShdPnd:\t" + term + "SigBlk:\t" + term: false,
		"ShdPnd:\t" + term + "SigIgn:\t" + term: false,
		"TracerPid:\t12\nShdPnd:\t" + term:      false,
		"TracerPid:\t12\nSigPnd:\t" + kill:      true,
		"ShdPnd:\t0000000000080000\n":           false, // Ctrl-Z
	} {
		equal(t, fmt.Sprintf("the verdict on %q", status), fatalSignalIn(status), want)
	}
}
