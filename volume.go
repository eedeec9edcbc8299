package lrcfs

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/stripe"
)

// extensible makes a struct need keyed literals and keeps it from being compared,
// so that any field can be added later.
type extensible [0]func()

var (
	// ErrLocked reports that the volume has a passphrase, and none was given.
	ErrLocked = stripe.ErrLocked
	// ErrPassphrase reports that the one given is wrong.
	ErrPassphrase = stripe.ErrPassphrase
)

// Options configure [Open]. The zero value is ready to use.
type Options struct {
	_ extensible

	// ReadOnly makes Repair and Scrub fail with syscall.EROFS, and makes Mount
	// read-only. Reading files changes nothing on the nodes in any case.
	ReadOnly bool
	// Salvage shows what is left of a volume whose newest state is out of reach,
	// as "lrcfs mount --salvage" does. It implies ReadOnly.
	Salvage bool
	// Passphrase is the volume's, if it has one. It is needed unless another process
	// has the volume open, as a mount does.
	Passphrase []byte
	// Log receives warnings, and the cause of each syscall.EIO that arises in
	// this process. The zero value discards them.
	Log zerolog.Logger
}

// A Volume is an open volume. It is safe for concurrent use, as are its file
// systems and their files.
type Volume struct {
	caller  service.Caller
	options Options
	holder  holder

	life context.Context // ends with Close
	end  context.CancelFunc

	mu     sync.Mutex // orders the start of work and Close
	closed bool
	work   sync.WaitGroup // what Close waits for
}

// Open opens the volume that a configuration file describes, and fails if its
// files cannot be read. ctx applies to this call alone.
func Open(ctx context.Context, config string, o Options) (*Volume, error) {
	v, err := newVolume(config, o)
	if err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	stop := context.AfterFunc(ctx, v.end)
	_, err = v.stat(handle{Ino: volume.Root})
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}

func newVolume(path string, o Options) (*Volume, error) {
	cfg, err := service.LoadConfig(path)
	if err != nil {
		return nil, err
	}
	o.ReadOnly = o.ReadOnly || o.Salvage
	v := &Volume{caller: service.Caller{Config: cfg, Log: o.Log, Passphrase: slices.Clone(o.Passphrase)}, options: o}
	v.life, v.end = context.WithCancel(context.Background())
	return v, nil
}

// FS returns the volume's files as they are at each call, unsynced changes of a
// mount included. It is an [fs.ReadDirFS], an [fs.StatFS] and an [fs.ReadLinkFS].
//
//   - Files are an [io.ReaderAt] and an [io.Seeker]. Seek also takes SEEK_DATA and
//     SEEK_HOLE. FIFOs, sockets and devices read as empty.
//   - Every [fs.FileInfo] is a [FileInfo].
//   - Symbolic links are followed within the file system only. One that is
//     absolute, or climbs above the root, leads to [fs.ErrNotExist].
//   - Names are as [fs.ValidPath] wants them, but need not be UTF-8.
//   - Modes are reported and not enforced.
//   - Errors are a [*fs.PathError]. Lost data gives syscall.EIO, and a file that
//     was deleted while open gives syscall.ESTALE. So does one that a crash or a
//     rollback has undone, or whose access time was set before the writer changed.
func (v *Volume) FS() fs.FS { return &tree{v, volume.Root} }

// Snapshot is like FS, for the files of a snapshot. If there is none of that
// name, the error matches [fs.ErrNotExist].
func (v *Volume) Snapshot(name string) (fs.FS, error) {
	root, err := v.lookup(handle{Ino: volume.Snapshots}, name)
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.ENAMETOOLONG) {
		err = syscall.ENOENT
	}
	if err != nil {
		return nil, pathError("open snapshot", name, err)
	}
	return &tree{v, root.Ino}, nil
}

// Close ends any Mount, Repair or Scrub, waits for them, and lets go of the
// nodes. From then on, every call on the volume, its file systems and their files
// gives [fs.ErrClosed], and so does a second Close.
func (v *Volume) Close() error {
	v.mu.Lock()
	again := v.closed
	v.closed = true
	v.mu.Unlock()
	v.end()
	v.work.Wait()
	if again {
		return fs.ErrClosed
	}
	return nil
}

// begin counts work that Close must wait for. The caller calls v.work.Done.
func (v *Volume) begin() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return fs.ErrClosed
	}
	v.work.Add(1)
	return nil
}

// run calls fn with a context that Close ends too.
func (v *Volume) run(ctx context.Context, fn func(context.Context) error) error {
	if err := v.begin(); err != nil {
		return err
	}
	defer v.work.Done()
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(v.life, cancel)()
	err := fn(ctx)
	if errors.Is(err, context.Canceled) && v.life.Err() != nil {
		return fs.ErrClosed
	}
	return err
}
