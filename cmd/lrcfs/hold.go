package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

// The exit statuses that shells give for a command that did not run to its end.
const (
	exitCannotRun = 126
	exitNotFound  = 127
	exitSignalled = 128
)

func newHold() *cobra.Command {
	return &cobra.Command{
		Use:   "hold CONFIG -- COMMAND...",
		Short: "Run a command, such as a backup, while nothing is deleted from the nodes",
		Long: `Commit, and run COMMAND while nothing is deleted from the nodes. A copy of the
nodes made meanwhile opens with all that was synced before, by mount
--accept-rollback at worst. The volume may stay in use, but frees no space.
Exits with the status of COMMAND, or with 1 if the hold could not be kept.`,
		Example: "  lrcfs hold vol.json -- rsync -a /mnt/disks/ /backup/",
		Args:    cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 {
				return service.UsageError("put -- between CONFIG and the command")
			}
			return asCaller(cmd, args[0], zerolog.WarnLevel, func(c service.Caller) error {
				return service.Hold(cmd.Context(), c, func() error { return runHeld(cmd.Context(), args[1:]) })
			})
		},
	}
}

// runHeld runs a command to its end, and passes signals on to it.
func runHeld(ctx context.Context, args []string) error {
	signals := make(chan os.Signal, 8)
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2} {
		if !signal.Ignored(s) { // under nohup, the command ignores it too
			signal.Notify(signals, s)
		}
	}
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return err
	}
	child := exec.Command(args[0], args[1:]...)
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	// It must not go on copying once the hold has died with us.
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	runtime.LockOSThread() // that signal is sent when the starting thread ends
	defer runtime.UnlockOSThread()
	if err := withUserUmask(child.Start); err != nil {
		fmt.Fprintln(os.Stderr, "lrcfs:", text.Line(err.Error()))
		if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return exitCode(exitNotFound)
		}
		return exitCode(exitCannotRun)
	}
	ended := make(chan error)
	go func() { ended <- child.Wait() }()
	for {
		select {
		case s := <-signals:
			_ = child.Process.Signal(s) // it may just have ended
		case err := <-ended:
			return exitOf(err)
		}
	}
}

func exitOf(err error) error {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return exitCode(exitSignalled + int(status.Signal()))
	}
	return exitCode(exit.ExitCode())
}
