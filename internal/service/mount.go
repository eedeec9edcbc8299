package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/alert"
	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/hostfs"
)

// MountOptions configure Mount.
type MountOptions struct {
	FS             fs.Options
	Log            zerolog.Logger
	Passphrase     []byte
	AcceptRollback bool
	Salvage        bool
	Before         time.Time // with Salvage: show a state from before this time
	History        int       // with Salvage or AcceptRollback: which of several, from 1
	Ready          func()    // called once the mount answers
	Embedded       bool      // the process goes on after the mount has ended
}

// claim asks the holder of a volume to make way. A mount refuses, and any
// other holder answers by going away.
var claim = Operation[None, None]{name: "claim", partial: true, listFor: aMoment,
	run: func(s *service, _ context.Context, _ None, _ Report) (None, error) {
		return None{}, fmt.Errorf("the volume is already mounted at %q, by process %d", s.mountPoint, os.Getpid())
	}}

// Mount serves the volume at dir until it is unmounted or ctx ends, and then
// makes everything durable.
func Mount(ctx context.Context, cfg *config.Config, dir string, o MountOptions) error {
	_, server, err := claim.askOrTake(ctx, Caller{Config: cfg}, None{})
	if server == nil {
		return err
	}
	defer server.Close()
	if cfg, err = config.Load(cfg.Path); err != nil { // a reshape may have ended while we waited
		return err
	}
	if err := checkMountPoint(cfg, dir); err != nil {
		return err
	}
	door, err := takeMountPoint(ctx, dir)
	if err != nil {
		return err
	}
	defer door.Close()
	s, err := openForMount(ctx, cfg, o)
	if err != nil {
		return err
	}
	warnOfHost(cfg, dir, o.Log)
	s.mountPoint = dir
	o.FS.Source, o.FS.Log, o.FS.ReadOnly = cfg.Path, o.Log, o.FS.ReadOnly || o.Salvage
	mounted, err := fs.Mount(s.volume, dir, o.FS)
	if err != nil {
		return errors.Join(err, s.close())
	}
	// After a plain umount, callers wait until the volume has been closed.
	s.serve(server, func(string) bool { return mounted.Attached() })
	closed := make(chan struct{})
	var closeErr error // the outcome of the last commit, also for whoever asked for it
	control.Handle(door, unmountCall, func(context.Context, None, Report) (unmounted, error) {
		if err := s.unmount(mounted); err != nil {
			return unmounted{}, err
		}
		<-closed
		return unmounted{o.Embedded}, closeErr
	})
	door.Serve()
	o.Ready()
	o.Log.Info().Str("mount_point", dir).Msg("mounted")
	switch {
	case !o.FS.ReadOnly:
		s.startDaemons(s.keepSnapshots)
	case !o.Salvage:
		s.startDaemons()
	}

	s.awaitEnd(ctx, mounted)
	server.Drain()
	closeErr = s.close()
	close(closed)
	o.Log.Err(closeErr).Msg("unmounted")
	return closeErr
}

func checkMountPoint(cfg *config.Config, dir string) error {
	if err := fs.ClearDead(dir); err != nil {
		return err
	}
	if source, ok, err := fs.Mounted(dir); ok || err != nil {
		return errors.Join(err, fmt.Errorf("%q is mounted at %q already; unmount it first", source, dir))
	}
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return UsageError(fmt.Sprintf("the mount point %q is not a directory; make it first", dir))
	}
	return cfg.CheckMountPoint(dir)
}

// oldestKernel is the oldest on which all works.
var oldestKernel = hostfs.Kernel{Major: 6, Minor: 1}

// warnOfHost is called while a warning can still reach the terminal.
func warnOfHost(cfg *config.Config, dir string, log zerolog.Logger) {
	if kernel := hostfs.RunningKernel(); kernel.Before(oldestKernel) {
		log.Warn().Msgf("this is %s, and lrcfs is fully supported from %s on; "+
			"O_TMPFILE and zeroing a range may fail, and setfacl may keep the setgid bit", kernel, oldestKernel)
	}
	if f, err := os.Open(dir); err == nil {
		defer f.Close()
		if names, _ := f.Readdirnames(1); len(names) > 0 {
			log.Warn().Str("mount_point", dir).Msg("the mount point is not empty; what it holds is hidden until the unmount, and is not on the volume")
		}
	}
	if err := alert.Check(eventCommand(cfg, dir)); err != nil {
		log.Warn().Err(err).Msg("on_event will not run")
	}
}

// takeMountPoint waits for a process that served dir before, and is closing.
func takeMountPoint(ctx context.Context, dir string) (*control.Server, error) {
	ctx, cancel := clock.WithTimeout(ctx, time.Minute)
	defer cancel()
	for ; ; time.Sleep(20 * time.Millisecond) {
		door, err := control.Listen(control.MountAddress(dir))
		if !errors.Is(err, control.ErrTaken) {
			return door, err
		}
		if ctx.Err() != nil {
			return nil, fmt.Errorf("another process still serves an earlier mount at %q", dir)
		}
	}
}

// awaitEnd returns once the mount is gone. When told to stop it unmounts, and
// if programs still use the mount, it cuts them off.
func (s *service) awaitEnd(ctx context.Context, mounted *fs.Server) {
	gone, markGone := context.WithCancel(context.Background())
	go func() {
		mounted.Wait()
		markGone()
	}()
	select {
	case <-gone.Done():
		return
	case <-ctx.Done():
	}
	err := fs.Unmount(s.mountPoint) // mounted.Unmount would wait for bind mounts and containers
	if errors.Is(err, syscall.EBUSY) {
		s.log.Warn().Msg("stopping while the mount is in use; what was written so far is kept")
		err = fs.Detach(s.mountPoint)
	}
	if err != nil {
		s.log.Warn().Err(err).Msg("could not remove the mount")
	}
	patience, cancel := clock.WithTimeout(gone, time.Second)
	defer cancel()
	<-patience.Done()
}

const (
	unmountCall = "unmount"
	unstored    = "still mounted, because the last changes cannot be stored (umount -f would give them up): %w"
)

// unmounted tells whether to expect the serving process to exit.
type unmounted struct{ Embedded bool }

func (s *service) unmount(mounted *fs.Server) error {
	if !mounted.Attached() {
		return nil
	}
	if err := s.ledger.Sync(); err != nil {
		return fmt.Errorf(unstored, err)
	}
	return mounted.Unmount()
}

// Unmount returns when everything is durable and the serving process has gone.
func Unmount(ctx context.Context, dir string) error {
	address := control.MountAddress(dir)
	pid, _, err := control.Owner(address)
	var answer unmounted
	if err == nil {
		answer, err = control.Call[None, unmounted](ctx, address, unmountCall, None{}, nil)
	}
	if err != nil && !control.Nobody(err) {
		return err
	}
	if pid != 0 && !answer.Embedded {
		if err := control.WaitExit(ctx, pid); err != nil {
			return err
		}
	}
	if err == nil {
		return nil
	}
	unheard := errors.Is(err, control.ErrNoServer) && pid == 0
	if _, ok, err := fs.Mounted(dir); err != nil || !ok && pid != 0 {
		return err
	} else if !ok {
		return fmt.Errorf("%q: %w", dir, fs.ErrNotMounted)
	}
	if unheard {
		return unmountUnheard(dir)
	}
	return fs.Detach(dir)
}

// unmountUnheard removes a mount at whose address nobody listens. Its process
// need not be dead: this may be a bind mount, or a directory above it has been
// renamed, or we are in another network namespace.
func unmountUnheard(dir string) error {
	switch err := hostfs.SyncDir(dir); {
	case errors.Is(err, syscall.ENOTCONN), errors.Is(err, syscall.ECONNABORTED):
		return fs.Detach(dir)
	case err != nil && !errors.Is(err, syscall.EACCES): // even root is kept out of a user's mount, dead or alive
		return fmt.Errorf(unstored, err)
	}
	return fs.Unmount(dir)
}
