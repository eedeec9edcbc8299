// Command lrcfs mounts and looks after volumes that are secret without a key
// and mend themselves. Run it with --help.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/gf"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

// memoryLimit makes the collector work harder before the heap doubles.
const memoryLimit = 320 << 20

func main() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memoryLimit)
	}
	zerolog.DurationFieldFormat = zerolog.DurationFormatString // a bare number would hide its unit
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	warn(checkEnvironment())
	if helper := helperFor(os.Args); helper != nil {
		os.Exit(helperStatus(run(ctx, helper)))
	}
	os.Exit(run(ctx, newProgram()))
}

// newProgram adds to the commands those that describe them.
func newProgram() *cobra.Command {
	root := newRoot()
	root.AddCommand(newManual())
	root.SetHelpCommand(newHelp())
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Use, completion.Short, completion.RunE = "completion SHELL", "Print a completion script for a shell", needsCommand
		completion.Long = "Print a script that completes commands and flags in bash, zsh or fish."
	}
	return root
}

// newHelp differs from the library's by failing on a command that does not exist.
func newHelp() *cobra.Command {
	return &cobra.Command{
		Use:   "help [COMMAND]",
		Short: "Describe a command",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil || len(rest) > 0 {
				return service.UsageError(fmt.Sprintf("there is no command %q; lrcfs --help lists them", strings.Join(args, " ")))
			}
			topic.InitDefaultHelpFlag()
			topic.InitDefaultVersionFlag()
			return topic.Help()
		},
	}
}

// checkEnvironment warns of settings that will be ignored.
func checkEnvironment() (warnings []string) {
	for _, v := range []struct {
		name  string
		known []string
	}{{logVariable, logLevels}, {"LRCFS_KERNEL", gf.Kernels()}} {
		if value := os.Getenv(v.name); value != "" && !slices.Contains(v.known, value) && os.Getenv(childVariable) == "" {
			warnings = append(warnings, fmt.Sprintf("ignoring %s=%q; here it can be %s", v.name, value, strings.Join(v.known, ", ")))
		}
	}
	return warnings
}

func run(ctx context.Context, root *cobra.Command) int {
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteContextC(ctx)
	if code, ok := errors.AsType[exitCode](err); ok || err == nil {
		return int(code)
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	fmt.Fprintln(os.Stderr, "lrcfs:", text.Lines(err.Error()))
	if !started {
		fmt.Fprintf(os.Stderr, "Usage: %s\nRun '%s --help' for more.\n", cmd.UseLine(), cmd.CommandPath())
	}
	if !started || isUsage(err) {
		return 2
	}
	return 1
}

// An exitCode ends the program with all said that needs saying.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

type usageError interface {
	error
	Usage() bool
}

func isUsage(err error) bool {
	if remote, ok := errors.AsType[*control.RemoteError](err); ok {
		return remote.Usage
	}
	local, ok := errors.AsType[usageError](err)
	return ok && local.Usage()
}
