package harness

import (
	"bytes"
	"errors"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Process is an lrcfs that runs beside the test, and never outlives it.
type Process struct {
	cmd    *exec.Cmd
	output lockedBuffer
	done   chan struct{}
}

type lockedBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (l *lockedBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Write(p)
}

// Start runs lrcfs without waiting for it.
func (v *Volume) Start(args ...string) *Process {
	v.t.Helper()
	p := &Process{cmd: v.Command("lrcfs", args...), done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr.Pdeathsig = &p.output, &p.output, syscall.SIGKILL
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // the death signal goes by thread
		defer close(p.done)
		err := p.cmd.Start()
		started <- err
		if err == nil {
			_ = p.cmd.Wait() // Wait returns the exit code
		}
	}()
	Check(v.t, <-started)
	v.t.Cleanup(func() {
		p.Signal(syscall.SIGKILL)
		p.Wait()
		if v.t.Failed() && p.Output() != "" {
			v.t.Logf("lrcfs %s:\n%s", strings.Join(args, " "), p.Output())
		}
	})
	return p
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal signals the process, if it still runs.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// Wait returns the exit code, which is -1 after a signal.
func (p *Process) Wait() int {
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

// Ended reports whether the process has gone.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Output returns what it has printed so far, on both streams.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return p.output.b.String()
}

// Server returns the process of the latest mount.
func (v *Volume) Server() *Process { return v.server }

// Mount mounts the volume until Unmount, Kill or the end of the test.
func (v *Volume) Mount(flags ...string) {
	v.t.Helper()
	if err := v.TryMount(flags...); err != nil {
		v.t.Fatal(err)
	}
}

// TryMount is Mount, but returns what a refusal said.
func (v *Volume) TryMount(flags ...string) error {
	v.t.Helper()
	p := v.Start(append([]string{"mount", "--foreground", v.Config, v.Mnt}, flags...)...)
	for !strings.Contains(p.Output(), `"message":"mounted"`) {
		if p.Ended() {
			return errors.New(Result{p.Wait(), "", p.Output()}.String())
		}
		time.Sleep(5 * time.Millisecond)
	}
	v.server = p
	v.t.Cleanup(func() {
		if !p.Ended() {
			p.Signal(syscall.SIGTERM)
			if p.Wait() != 0 {
				v.t.Errorf("the mount ended with exit %d", p.Wait())
			}
		}
		_ = unix.Unmount(v.Mnt, unix.MNT_DETACH) // a killed server leaves it
	})
	return nil
}

// Unmount unmounts cleanly.
func (v *Volume) Unmount() {
	v.t.Helper()
	v.Must("unmount", v.Mnt)
	if code := v.server.Wait(); code != 0 {
		v.t.Fatalf("the mount ended with exit %d", code)
	}
}

// Remount unmounts and mounts.
func (v *Volume) Remount(flags ...string) {
	v.t.Helper()
	v.Unmount()
	v.Mount(flags...)
}

// Kill ends the server with SIGKILL, and leaves its dead mount.
func (v *Volume) Kill() {
	v.server.Signal(syscall.SIGKILL)
	v.server.Wait()
}
