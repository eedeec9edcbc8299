package harness

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/service"
)

// Nobody is the user and group ID of the ordinary user.
const Nobody = 65534

// Options describe the set-up of a test. The zero value is ten directories on
// the disk, used by root.
type Options struct {
	Nodes    int
	Format   int           // of storage; what init makes unasked if zero
	Ordinary bool          // everything runs as Nobody
	Plain    bool          // without the race detector, for tests that move gigabytes
	Memory   bool          // the directory is a tmpfs
	Deadline time.Duration // for the whole test; 5 minutes if zero
}

// A Volume is a directory with a configuration, nodes, an index and a mount
// point in it. Its methods fail the test on any surprise.
type Volume struct {
	Dir, Config, Index, Mnt string
	Nodes                   []string
	Env                     []string // added to that of every process

	t       testing.TB
	ctx     context.Context
	options Options
	program string
	server  *Process
}

// New makes a volume and mounts it.
func New(t testing.TB, o Options) *Volume {
	t.Helper()
	v := Prepare(t, o)
	v.Init()
	v.Mount()
	return v
}

// Prepare makes only the directory and the mount point.
func Prepare(t testing.TB, o Options) *Volume {
	t.Helper()
	scratch := os.Getenv(scratchVariable)
	dir, err := os.MkdirTemp(scratch, "v")
	Check(t, err)
	if o.Nodes == 0 {
		o.Nodes = 10
	}
	if o.Deadline == 0 {
		o.Deadline = 5 * time.Minute
	}
	ctx, cancel := context.WithTimeout(context.Background(), o.Deadline)
	v := &Volume{Dir: dir, t: t, ctx: ctx, options: o, program: filepath.Join(scratch, "lrcfs")}
	v.Config, v.Index, v.Mnt = v.Path("vol.json"), v.Path("index"), v.Path("mnt")
	if o.Plain {
		v.program = filepath.Join(scratch, "plain", "lrcfs")
	}
	for i := range o.Nodes {
		v.Nodes = append(v.Nodes, v.Path("nodes", fmt.Sprint(i)))
	}
	t.Cleanup(func() {
		defer cancel()
		v.cleanUp()
	})
	if o.Memory {
		Tmpfs(t, dir, 0)
	}
	Check(t, errors.Join(os.Chmod(dir, 0o755), os.Mkdir(v.Mnt, 0o755)))
	if o.Ordinary {
		Check(t, errors.Join(os.Chown(dir, Nobody, Nobody), os.Chown(v.Mnt, Nobody, Nobody)))
	}
	return v
}

func (v *Volume) cleanUp() {
	reports, _ := filepath.Glob(v.racePrefix() + ".*") // the pattern is sound
	for _, path := range reports {
		report, err := os.ReadFile(path)
		v.t.Errorf("the race detector wrote %s (%v):\n%s", path, err, report)
	}
	if err := errors.Join(os.RemoveAll(v.Dir), os.RemoveAll(filepath.Dir(v.racePrefix()))); err != nil {
		v.t.Error(err)
	}
}

// racePrefix is outside the directory, which a test may fill or unmount.
func (v *Volume) racePrefix() string { return filepath.Join(v.Dir+".races", "race") }

// Path joins names to the volume's directory.
func (v *Volume) Path(names ...string) string { return filepath.Join(v.Dir, filepath.Join(names...)) }

// At joins names to the mount point.
func (v *Volume) At(names ...string) string { return filepath.Join(v.Mnt, filepath.Join(names...)) }

// Init writes a configuration of v.Nodes and creates the volume. Each of keys is
// one more member of the JSON object.
func (v *Volume) Init(keys ...string) {
	v.t.Helper()
	v.WriteConfig(v.Config, v.Nodes, keys...)
	v.Create()
}

// Create makes the volume that v.Config describes, in the format of its Options.
func (v *Volume) Create(flags ...string) {
	v.t.Helper()
	args := append([]string{"init", v.Config}, flags...)
	if v.options.Format != 0 {
		args = append(args, "--format", fmt.Sprint(v.options.Format))
	}
	v.Must(args...)
}

// WriteConfig writes a configuration file.
func (v *Volume) WriteConfig(path string, nodes []string, keys ...string) {
	v.t.Helper()
	list, err := json.Marshal(nodes)
	Check(v.t, err)
	keys = append([]string{`"nodes": ` + string(list), fmt.Sprintf(`"index": %q`, v.Index)}, keys...)
	Check(v.t, os.WriteFile(path, []byte("{"+strings.Join(keys, ",\n")+"}\n"), 0o644))
}

// Command prepares any program to run in the directory, as the test's user, with
// the lrcfs under test first on its PATH. It is killed at the deadline.
func (v *Volume) Command(program string, args ...string) *exec.Cmd {
	if program == "lrcfs" {
		program = v.program
	}
	races := filepath.Dir(v.racePrefix())
	if os.Mkdir(races, 0o777) == nil {
		_ = os.Chmod(races, 0o777) // at worst a report goes unwritten, and the exit code tells
	}
	cmd := exec.CommandContext(v.ctx, program, args...)
	cmd.Dir, cmd.WaitDelay = v.Dir, 30*time.Second
	cmd.Env = append(os.Environ(), "HOME="+v.Dir, "PATH="+filepath.Dir(v.program)+":"+os.Getenv("PATH"),
		"GORACE=atexit_sleep_ms=0 log_path="+v.racePrefix())
	cmd.Env = append(cmd.Env, v.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	if v.options.Ordinary {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: Nobody, Gid: Nobody}
	}
	return cmd
}

// PathWith returns an entry for Env that puts a directory on the PATH.
func (v *Volume) PathWith(dir string) string {
	return "PATH=" + filepath.Dir(v.program) + ":" + dir + ":" + os.Getenv("PATH")
}

// A Result is how a program ended.
type Result struct {
	Code           int
	Stdout, Stderr string
}

func (r Result) String() string { return fmt.Sprintf("exit %d\n%s%s", r.Code, r.Stdout, r.Stderr) }

// Exec runs a prepared command to its end.
func (v *Volume) Exec(cmd *exec.Cmd) Result {
	v.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || errors.Is(err, exec.ErrWaitDelay) || v.ctx.Err() != nil {
		v.t.Fatalf("%s: %v\n%s%s", cmd, errors.Join(err, v.ctx.Err()), &stdout, &stderr)
	}
	return Result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// Run runs lrcfs.
func (v *Volume) Run(args ...string) Result {
	v.t.Helper()
	return v.Exec(v.Command("lrcfs", args...))
}

// Must runs lrcfs, which must succeed, and returns its standard output.
func (v *Volume) Must(args ...string) string {
	v.t.Helper()
	return v.Expect(0, "", args...).Stdout
}

// Expect runs lrcfs, which must exit with code and print text on either stream.
func (v *Volume) Expect(code int, text string, args ...string) Result {
	v.t.Helper()
	r := v.Run(args...)
	if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, text) {
		v.t.Fatalf("lrcfs %s: want exit %d and %q, got %s", strings.Join(args, " "), code, text, r)
	}
	return r
}

// Sh runs a bash script, which must succeed, and returns its standard output.
func (v *Volume) Sh(script string) string {
	v.t.Helper()
	r := v.Exec(v.Command("bash", "-euo", "pipefail", "-c", script))
	if r.Code != 0 {
		v.t.Fatalf("%s\n%s", script, r)
	}
	return r.Stdout
}

// JSON runs lrcfs with --json, and returns the object and the exit code.
func JSON[T any](v *Volume, args ...string) (object T, code int) {
	v.t.Helper()
	r := v.Run(append(args, "--json")...)
	if err := json.Unmarshal([]byte(r.Stdout), &object); err != nil {
		v.t.Fatalf("lrcfs %s: %v; %s", strings.Join(args, " "), err, r)
	}
	return object, r.Code
}

// Status returns what lrcfs status says.
func (v *Volume) Status() service.VolumeStatus {
	v.t.Helper()
	status, _ := JSON[service.VolumeStatus](v, "status", v.Config)
	return status
}

// AwaitHealth waits until the volume is healthy.
func (v *Volume) AwaitHealth() {
	v.t.Helper()
	v.Must("status", v.Config, "--wait", "3m")
}

// Await polls until done reports true, and fails the test at its deadline.
func (v *Volume) Await(what string, done func() bool) {
	v.t.Helper()
	for !done() {
		select {
		case <-v.ctx.Done():
			v.t.Fatalf("waited in vain for this: %s", what)
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// CleanScrub requires a scrub to find nothing wrong.
func (v *Volume) CleanScrub() {
	v.t.Helper()
	if r, code := JSON[service.ScrubResult](v, "scrub", v.Config); code != 0 || r.DamagedBlocks != 0 || r.CheckedBytes == 0 {
		v.t.Fatalf("scrub: exit %d, %+v", code, r)
	}
}

// DeleteNodes removes the directories of the nodes at the given positions.
func (v *Volume) DeleteNodes(positions ...int) {
	v.t.Helper()
	for _, i := range positions {
		// A file may appear under rm -rf once, from a write that was under way.
		if os.RemoveAll(v.Nodes[i]) != nil {
			Check(v.t, os.RemoveAll(v.Nodes[i]))
		}
	}
}
