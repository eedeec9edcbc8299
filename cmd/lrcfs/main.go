// Command lrcfs mounts and looks after volumes that are secret without a key
// and mend themselves. Run it with --help.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/gf"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/text"
)

func main() {
	tuneMemory()
	tameUmask()
	zerolog.DurationFieldFormat = zerolog.DurationFormatString // a bare number would hide its unit
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	warn(checkEnvironment())
	if helper := helperFor(os.Args); helper != nil {
		os.Exit(helperStatus(run(ctx, helper)))
	}
	os.Exit(run(ctx, newProgram()))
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
	fmt.Fprintln(os.Stderr, "lrcfs:", text.Lines(strings.ReplaceAll(err.Error(), "\n\t", "\n  "))) // cobra indents with tabs
	if !started {
		fmt.Fprintf(os.Stderr, "Usage: %s\nRun '%s --help' for more.\n", cmd.UseLine(), cmd.CommandPath())
	}
	if !started || control.IsUsage(err) {
		return 2
	}
	return 1
}

// An exitCode ends the program with all said that needs saying.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }
