package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/stripe"
)

// childVariable tells the program that it is its own background copy, and that
// descriptor 3 leads to the parent.
const childVariable = "LRCFS_BACKGROUND"

// The child sends one of these to its parent.
const (
	childReady  = 1
	childLocked = 2 // it needs the passphrase, and exits
)

// startInBackground runs the same command in a new session, and waits until that
// is ready or has failed. The child shares our standard error until then, and
// gets the passphrase through a pipe, where no other process can see it.
func startInBackground(ctx context.Context, passphrase []byte) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	ready, childEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	// A pipe or a lock of the caller's would be held until the unmount. Kernels
	// before 5.11 refuse this, and then it is.
	_ = unix.CloseRange(3, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	child := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), childVariable+"=1"),
		Stdin: bytes.NewReader(passphrase), Stderr: os.Stderr, ExtraFiles: []*os.File{childEnd}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := errors.Join(child.Start(), childEnd.Close()); err != nil {
		return fmt.Errorf("starting the background process: %w", err)
	}
	spare := context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })
	var said [1]byte
	_, _ = ready.Read(said[:]) // nothing, if it has failed
	if spare() && said[0] == childReady {
		return nil
	}
	err = child.Wait()
	if said[0] == childLocked {
		return stripe.ErrLocked
	}
	if code := child.ProcessState.ExitCode(); code > 0 {
		return exitCode(code) // it has said why
	}
	return errors.Join(ctx.Err(), errors.New("the background process ended before the mount was ready"), err)
}

// takeParent returns the pipe to the process that waits for us, if one does.
func takeParent() *os.File {
	if os.Getenv(childVariable) == "" {
		return nil
	}
	_ = os.Unsetenv(childVariable) // it cannot fail on Linux
	syscall.CloseOnExec(3)
	return os.NewFile(3, "parent")
}

// leaveParent lets go of the parent's standard error, and lets the parent exit.
// A mount without a log is better than none.
func leaveParent(parent *os.File, log *backgroundLog) {
	if err := log.start(); err != nil {
		warn([]string{"the mount will keep no log for now: " + err.Error()})
		_ = unix.Dup2(syscall.Stdout, syscall.Stderr) // that is /dev/null
	}
	_, _ = parent.Write([]byte{childReady})
	_ = parent.Close()
}
