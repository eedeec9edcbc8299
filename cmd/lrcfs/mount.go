package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/stripe"
)

// A mountRequest is what the mount command, or mount(8), asks for.
type mountRequest struct {
	service.MountOptions
	options    []string
	foreground bool
	checkOnly  bool
}

func newMount() *cobra.Command {
	var r mountRequest
	cmd := &cobra.Command{
		Use:   "mount CONFIG DIR",
		Short: "Mount a volume",
		Long: `Mount the volume at DIR, and return when it is ready. Lost nodes are rebuilt for
as long as it stays mounted. In the background it logs to ` + logName + ` in the
index directory.`,
		Args: cobra.ExactArgs(2),
		RunE: r.run,
	}
	cmd.Flags().BoolVarP(&r.foreground, "foreground", "f", false, "stay in the foreground and log to standard error")
	cmd.Flags().StringArrayVarP(&r.options, "options", "o", nil, "a `LIST` of mount options, such as ro,allow_other")
	cmd.Flags().BoolVar(&r.AcceptRollback, "accept-rollback", false, "give up for good what is out of reach, and keep what --salvage shows")
	cmd.Flags().BoolVar(&r.Salvage, "salvage", false, "mount what is left of a damaged volume, read-only, and change nothing")
	cmd.Flags().TimeVar(&r.Before, "before", time.Time{}, []string{time.RFC3339}, "with --salvage, show a state from before `TIME`, such as 2030-01-31T12:00:00Z")
	cmd.Flags().IntVar(&r.History, "history", 0, "with --salvage or --accept-rollback, take history `N` of nodes that hold several")
	return cmd
}

func (r *mountRequest) run(cmd *cobra.Command, args []string) (err error) {
	if r.Salvage && r.AcceptRollback {
		return service.UsageError("--salvage changes nothing and --accept-rollback does; choose one")
	}
	if !r.Before.IsZero() && !r.Salvage {
		return service.UsageError("--before only shows an earlier state; add --salvage")
	}
	if r.History < 0 || r.History > 0 && !r.Salvage && !r.AcceptRollback {
		return service.UsageError("--history takes a number from 1; add --salvage to read that history, or --accept-rollback to keep it alone")
	}
	if args[1] == "" { // an unset variable must not mean the working directory
		return service.UsageError("the mount point is empty; name a directory")
	}
	if r.FS, err = fs.ParseOptions(r.options...); err != nil {
		return service.UsageError(err.Error())
	}
	cfg, err := service.LoadConfig(args[0])
	if err != nil || r.checkOnly {
		return err
	}
	source, dir := passphraseOf(cmd), hostfs.Resolve(args[1])
	if parent := takeParent(); parent != nil {
		return r.serveInBackground(cmd.Context(), cfg, dir, parent)
	}
	if source.path != "" && r.FS.Passfile != "" && source.path != r.FS.Passfile {
		return service.UsageError("--passfile and the option passfile= name two files; give one")
	}
	source.path = cmp.Or(source.path, r.FS.Passfile)
	return source.use(cmd.Context(), func(passphrase []byte) error {
		if !r.foreground {
			return startInBackground(cmd.Context(), passphrase)
		}
		r.Log, r.Passphrase = newLog(zerolog.InfoLevel), passphrase
		r.Ready = func() { // this does nothing unless systemd waits to hear it
			if _, err := daemon.SdNotify(false, daemon.SdNotifyReady); err != nil {
				r.Log.Warn().Err(err).Msg("could not tell systemd that the mount is ready")
			}
		}
		return r.serve(cmd.Context(), cfg, dir)
	})
}

func (r *mountRequest) serveInBackground(ctx context.Context, cfg *config.Config, dir string, parent *os.File) (err error) {
	if r.Passphrase, err = io.ReadAll(os.Stdin); err != nil {
		return fmt.Errorf("reading from the process that started this one: %w", err)
	}
	log := &backgroundLog{path: filepath.Join(cfg.Index, logName), limit: maxLogSize, fd: syscall.Stderr, early: newStderrLog()}
	r.Log, r.Ready = newLogTo(log, zerolog.InfoLevel), func() { leaveParent(parent, log) }
	err = r.serve(ctx, cfg, dir)
	if errors.Is(err, stripe.ErrLocked) { // only the parent has a terminal
		_, _ = parent.Write([]byte{childLocked})
		return exitCode(1)
	}
	return err
}

func (r *mountRequest) serve(ctx context.Context, cfg *config.Config, dir string) error {
	if err := os.Chdir("/"); err != nil { // so as to keep no disk busy
		return fmt.Errorf("leaving the working directory: %w", err)
	}
	signal.Ignore(syscall.SIGPIPE, syscall.SIGHUP) // a closed terminal must not cost a commit
	return service.Mount(ctx, cfg, dir, r.MountOptions)
}
