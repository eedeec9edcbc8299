// Package fs mounts a volume through FUSE. It turns the kernel's requests into
// calls on the volume and holds no storage logic of its own.
//
// The serving process is the volume's only writer, so the kernel may cache
// names, attributes, listings and contents without limit. It does not cache
// writes: a full volume must fail the write that does not fit.
package fs

import (
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/volume"
)

const (
	// maxRequest is the largest read or write that the kernel may send.
	maxRequest = 1 << 20
	// maxBackground bounds read-ahead requests in flight, and so their buffers.
	maxBackground = 32
	// readAhead replaces the kernel's 128 KiB, which would never fill a request.
	readAhead = maxRequest
	// capSyncfs asks to be told of sync and syncfs. Protocol 7.47 offers it to root.
	capSyncfs = 1 << 44
)

// Server serves one mount.
type Server struct {
	mount mountEntry
	done  chan struct{}
}

// Mount mounts v on dir and returns once the mount is ready. The calling
// process must not use the mount itself, as it could wait for its own reply.
func Mount(v *volume.Volume, dir string, o Options) (*Server, error) {
	s, err := mount(v, dir, o)
	if err != nil {
		return nil, fmt.Errorf("mount on %q: %w", dir, err)
	}
	return s, nil
}

func mount(v *volume.Volume, dir string, o Options) (*Server, error) {
	flags, err := o.flags()
	if err != nil {
		return nil, err
	}
	if dir, err = resolve(dir); err != nil {
		return nil, err
	}
	fd, err := attach(dir, o.Source, flags, o.Log)
	if err != nil {
		return nil, err
	}
	kernel, err := openDevice(fd)
	if err != nil {
		return nil, errors.Join(err, release(dir, true))
	}
	d := &dispatcher{device: kernel, log: o.Log, sync: v.Sync}
	d.protocol = fuse.NewProtocolServer(newHandler(v, kernel, &d.pending), fuseOptions(o.Log))
	if err := d.greet(); err != nil {
		return nil, errors.Join(err, kernel.file.Close(), release(dir, true))
	}
	s := &Server{done: make(chan struct{})}
	go func() {
		defer close(s.done)
		d.serve()
	}()
	if s.mount, err = requireMount(dir); err != nil {
		return nil, errors.Join(err, release(dir, true))
	}
	// Raising this needs root. The volume also reads ahead by itself.
	setting := "/sys/class/bdi/" + s.mount.device + "/read_ahead_kb"
	if s.mount.fsType == blockType {
		setting = "/sys/class/bdi/" + s.mount.device + "-fuseblk/read_ahead_kb"
	}
	if err := os.WriteFile(setting, []byte(strconv.Itoa(readAhead>>10)), 0); err != nil {
		o.Log.Debug().Err(err).Msg("keeping the kernel's default read-ahead")
	}
	return s, nil
}

func fuseOptions(logger zerolog.Logger) *fuse.MountOptions {
	return &fuse.MountOptions{
		MaxWrite:                 maxRequest,
		MaxBackground:            maxBackground,
		EnableAcl:                true,
		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		// The umask must not be applied under a default ACL. Clearing setuid bits
		// here lets the kernel skip asking about them before every write.
		ExtraCapabilities:    fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_SETXATTR_EXT | fuse.CAP_EXPORT_SUPPORT | capSyncfs,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               log.New(logger.With().Str(zerolog.LevelFieldName, "warn").Logger(), "fuse: ", 0),
		// Carrying on could leave a lock held or a change half made, whereas the
		// volume is built to survive a crash.
		PanicHandler: func(cause any) fuse.Status { panic(cause) },
	}
}

// Wait returns once the mount is gone, by whatever means, and its last request
// has been answered.
func (s *Server) Wait() {
	<-s.done
}

// Attached reports whether the mount is still in the mount table. It may have
// been covered, or moved with a directory above it.
func (s *Server) Attached() bool {
	mounts, err := mountsWhere(func(m mountEntry) bool { return m.device == s.mount.device && m.source == s.mount.source })
	return len(mounts) > 0 || err != nil
}

// Unmount removes the mount and then waits as Wait does. If the mount is in
// use, it stays, and the error wraps EBUSY.
func (s *Server) Unmount() error {
	select {
	case <-s.done:
		return nil // A later mount there may have been given the same numbers.
	default:
	}
	mounts, err := mountsWhere(func(m mountEntry) bool { return m.dir == s.mount.dir })
	if err != nil {
		return err
	}
	if i := slices.Index(mounts, s.mount); i >= 0 {
		if i < len(mounts)-1 {
			return fmt.Errorf("unmount %q: another filesystem is mounted over it; unmount that first", s.mount.dir)
		}
		if err := Unmount(s.mount.dir); err != nil && !errors.Is(err, ErrNotMounted) {
			return err
		}
	}
	s.Wait()
	return nil
}
