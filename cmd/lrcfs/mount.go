package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/service"
)

func newMount() *cobra.Command {
	var o service.MountOptions
	var options []string
	var foreground bool
	cmd := &cobra.Command{
		Use:   "mount CONFIG DIR",
		Short: "Mount a volume",
		Long: `Mount the volume at DIR, and return when it is ready. Lost nodes are rebuilt for
as long as it stays mounted. In the background it logs to ` + logName + ` in the
index directory.`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if o.Salvage && o.AcceptRollback {
				return service.UsageError("--salvage changes nothing and --accept-rollback does; choose one")
			}
			if o.FS, err = fs.ParseOptions(options...); err != nil {
				return service.UsageError(err.Error())
			}
			cfg, err := config.Load(args[0])
			if err != nil {
				return err
			}
			parent := takeParent()
			if !foreground && parent == nil {
				return startInBackground(cmd.Context())
			}
			return serve(cmd, cfg, mountPoint(args[1]), o, parent)
		},
	}
	cmd.Flags().BoolVarP(&foreground, "foreground", "f", false, "stay in the foreground and log to standard error")
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "mount options, such as ro or allow_other")
	cmd.Flags().BoolVar(&o.AcceptRollback, "accept-rollback", false, "if the newest state is out of reach, give it up for good")
	cmd.Flags().BoolVar(&o.Salvage, "salvage", false, "mount the newest state that decodes, read-only, and change nothing")
	return cmd
}

// mountPoint follows links to a directory without touching a mount that is there.
func mountPoint(dir string) string {
	dir = hostfs.ResolveParent(dir)
	for range 40 {
		if _, mounted, _ := fs.Mounted(dir); mounted {
			break
		}
		target, err := os.Readlink(dir)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Dir(dir) + "/" + target
		}
		dir = hostfs.ResolveParent(target)
	}
	return dir
}

func serve(cmd *cobra.Command, cfg *config.Config, dir string, o service.MountOptions, parent *os.File) error {
	if err := os.Chdir("/"); err != nil { // so as to keep no disk busy
		return fmt.Errorf("leaving the working directory: %w", err)
	}
	signal.Ignore(syscall.SIGPIPE, syscall.SIGHUP) // a closed terminal must not cost a commit
	o.Log, o.Ready = newLog(zerolog.InfoLevel), func() {}
	if parent != nil {
		// Until the log has its file, only warnings are worth the user's terminal.
		var ready atomic.Bool
		o.Log = o.Log.Hook(zerolog.HookFunc(func(e *zerolog.Event, level zerolog.Level, _ string) {
			if level == zerolog.InfoLevel && !ready.Load() {
				e.Discard()
			}
		}))
		o.Ready = func() {
			leaveParent(parent, cfg)
			ready.Store(true)
		}
	}
	return service.Mount(cmd.Context(), cfg, dir, o)
}
