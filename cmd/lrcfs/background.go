package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/hostfs"
)

const (
	// childVariable tells the program that it is its own background copy, and
	// that descriptor 3 leads to the parent.
	childVariable = "LRCFS_BACKGROUND"
	logName       = "lrcfs.log"
	maxLogSize    = 8 << 20
)

// startInBackground runs the same command in a new session, and waits until that
// is ready or has failed. The child shares our standard error until then.
func startInBackground(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	ready, childEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	child := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), childVariable+"=1"),
		Stderr: os.Stderr, ExtraFiles: []*os.File{childEnd}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := errors.Join(child.Start(), childEnd.Close()); err != nil {
		return fmt.Errorf("starting the background process: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return nil
	}
	err = child.Wait()
	if code := child.ProcessState.ExitCode(); code > 0 {
		return exitCode(code) // it has said why
	}
	return errors.Join(errors.New("the background process ended before the mount was ready"), err)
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

// leaveParent moves standard error to the log, so that panics land there too,
// and lets the parent exit. A mount without a log is better than none.
func leaveParent(parent *os.File, cfg *config.Config) {
	log, err := openLog(filepath.Join(cfg.Index, logName))
	if err != nil {
		warn([]string{"the mount will keep no log: " + err.Error()})
		log, err = os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	}
	if err == nil {
		_ = unix.Dup2(int(log.Fd()), int(os.Stderr.Fd()))
		_ = log.Close()
	}
	_, _ = parent.Write([]byte{1})
	_ = parent.Close()
}

func openLog(path string) (*os.File, error) {
	if err := hostfs.MakeDir(filepath.Dir(path)); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil && info.Size() > maxLogSize {
		_ = os.Rename(path, path+".1") // or else it grows on
	}
	defer hostfs.HandOver(path)
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_NOFOLLOW, 0o600)
}
