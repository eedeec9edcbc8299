package integration

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

// mountInBackground mounts as a user would, until the test ends.
func mountInBackground(t *testing.T, v *harness.Volume, script string) {
	t.Helper()
	v.Sh(script)
	endWithTest(t, v)
}

// endWithTest sees to it that a mount in the background does not outlive the test.
func endWithTest(t *testing.T, v *harness.Volume) {
	t.Helper()
	process, err := os.FindProcess(v.Status().PID) // a handle, so the number cannot be reused
	harness.Check(t, err)
	t.Cleanup(func() {
		_ = process.Kill()
		_ = unix.Unmount(v.Mnt, unix.MNT_DETACH)
	})
}

// awaitLogged waits for a message in the file, all of whose lines must be JSON.
func awaitLogged(t *testing.T, v *harness.Volume, message string) {
	t.Helper()
	var log []byte
	v.Await(message+" is logged", func() bool {
		log, _ = os.ReadFile(filepath.Join(v.Index, "lrcfs.log"))
		return strings.Contains(string(log), `"message":"`+message+"\"}\n")
	})
	for line := range strings.Lines(string(log)) {
		var entry struct {
			Level, Message string
			Time           time.Time
		}
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Message == "" || entry.Time.IsZero() {
			t.Errorf("%v in %q", err, line)
		}
	}
}

func TestBackgroundMountLogsToItsIndexDirectory(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true, Ordinary: true})
	v.Init()
	harness.Check(t, os.RemoveAll(v.Index))
	// The substitution ends only when the mount has let go of all three descriptors.
	mountInBackground(t, v, `said=$(lrcfs mount vol.json mnt 2>&1 7>&1); test -z "$said"`)
	awaitLogged(t, v, "rebuilt the index from the nodes")
	awaitLogged(t, v, "mounted")

	harness.Check(t, os.RemoveAll(v.Index))
	v.Sh("echo kept > mnt/file")
	v.Must("scrub", v.Config)
	awaitLogged(t, v, "scrub ended")
	v.Must("unmount", v.Mnt)
	awaitLogged(t, v, "unmounted")
	harness.Tree{}.Verify(t, v.Mnt)

	mountInBackground(t, v, "lrcfs mount vol.json mnt")
	v.Sh("grep -q kept mnt/file")
	harness.Check(t, syscall.Kill(v.Status().PID, syscall.SIGQUIT))
	v.Await("the crash is in the log", func() bool {
		log, _ := os.ReadFile(filepath.Join(v.Index, "lrcfs.log"))
		return strings.Contains(string(log), "goroutine ")
	})
}

func TestBackgroundMountWorksWithoutALog(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	v.Init()
	harness.Check(t, os.Mkdir(filepath.Join(v.Index, "lrcfs.log"), 0o700))
	mountInBackground(t, v, `said=$(lrcfs mount vol.json mnt 2>&1); [[ $said == "warning: the mount will keep no log"* ]]`)
	v.Sh("echo kept > mnt/file && lrcfs unmount mnt")
}

func openTerminal(t *testing.T) (screen, terminal *os.File) {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Check(t, err)
	t.Cleanup(func() { screen.Close() })
	harness.Check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	harness.Check(t, err)
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	harness.Check(t, err)
	return screen, terminal
}

func TestLogIsReadableOnATerminalAndEscapedEverywhere(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	v.Init()
	v.Mnt, v.Env = v.Path("m\x1b[2J\n\u009b\u202e"), []string{"NO_COLOR=1"}
	harness.Check(t, os.Mkdir(v.Mnt, 0o755))
	v.Mount()
	v.Unmount()
	if log := v.Server().Output(); !strings.Contains(log, `m\u001b[2J\n\u009b\u202e"`) {
		t.Errorf("the JSON log is %q", log)
	}

	screen, terminal := openTerminal(t)
	mount := v.Command("lrcfs", "mount", "--foreground", v.Config, v.Mnt)
	mount.Stderr = terminal
	harness.Check(t, mount.Start())
	harness.Check(t, terminal.Close())
	line, err := bufio.NewReader(screen).ReadString('\n')
	if want := regexp.MustCompile(`^\d\d:\d\d:\d\d INF mounted mount_point=".*/m\\x1b\[2J\\n\\u009b\\u202e"\r\n$`); !want.MatchString(line) {
		t.Errorf("the terminal shows %q, %v", line, err)
	}
	harness.Check(t, mount.Process.Signal(syscall.SIGINT))
	harness.Check(t, mount.Wait())
}

func TestLogLevelComesFromTheEnvironment(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Memory: true, Plain: true})
	v.Init()
	for level, want := range map[string]string{
		"": `^$`, "info": `"message":"scrub ended"`, "loud": `^warning: ignoring LRCFS_LOG="loud"; .*debug, info, warn, error\n$`,
	} {
		v.Env = []string{"LRCFS_LOG=" + level}
		if r := v.Expect(0, "", "scrub", v.Config); !regexp.MustCompile(want).MatchString(r.Stderr) {
			t.Errorf("with %q: %s", level, r)
		}
	}
}
