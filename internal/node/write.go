package node

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// writeBackStep is how many bytes gather before the disk is asked to start on
// them. It is a multiple of every page size, so that no page under write-back
// is written to again.
const writeBackStep = 256 << 10

var (
	errUnlinked = fmt.Errorf("removed or replaced while being written: %w", fs.ErrNotExist)
	errCutShort = errors.New("cut short while being written")
)

// Put implements Node.
func (d *Dir) Put(name string, data []byte) error {
	return d.useFile("write", name, func(at *attachment) error {
		if err := at.prepareToReplace(); err != nil {
			return err
		}
		temporary := at.names.temporary()
		f, err := at.names.create(temporary)
		if err != nil {
			return err
		}
		defer f.release()
		if err = at.publish(f, temporary, name, data); err != nil {
			_ = at.names.remove(temporary) // if it stays, the next attachment sweeps it
		}
		return err
	})
}

// publish fills the temporary file f and gives it its name.
func (a *attachment) publish(f *descriptor, temporary, name string, data []byte) error {
	a.handOver(f)
	if err := f.write(data); err != nil {
		return err
	}
	if err := f.sync(); err != nil {
		return err
	}
	return a.rename(temporary, name)
}

// CheckWrite implements Node. Only a write shows a quota, or a device that has
// died under a filesystem which still answers from its cache.
func (d *Dir) CheckWrite() error {
	return d.use("write to", "", func(at *attachment) error {
		var st unix.Stat_t
		f, err := openAt(at.dir.fd, ".", unix.O_WRONLY|unix.O_TMPFILE, &st)
		if errors.Is(err, unix.EOPNOTSUPP) {
			temporary := at.names.temporary()
			f, err = at.names.create(temporary)
			defer func() { _ = at.names.remove(temporary) }() // if it stays, the next attachment sweeps it
		}
		if err != nil {
			return err
		}
		defer f.release()
		if err := f.write(make([]byte, 4096)); err != nil {
			return err
		}
		return f.syncData()
	})
}

// Remove implements Node.
func (d *Dir) Remove(name string) error {
	return d.useFile("remove", name, func(at *attachment) error {
		defer at.reads.drop(name)
		return at.names.remove(name)
	})
}

// Create implements Node.
func (d *Dir) Create(name string) (w Writer, err error) {
	err = d.useFile("create", name, func(at *attachment) error {
		opened, err := d.newWriter(at, name)
		if err == nil {
			w = opened
		}
		return err
	})
	return w, err
}

func (d *Dir) newWriter(at *attachment, name string) (*dirWriter, error) {
	f, err := at.names.create(name)
	if err != nil {
		return nil, err
	}
	at.handOver(f)
	f.cached = at.inMemory
	at.reads.drop(name)
	w := &dirWriter{node: d, at: at, name: name, file: f}
	if !at.enrol(w) {
		f.release()
		return nil, ErrOffline
	}
	return w, nil
}

// A dirWriter has separate locks for Write and Sync, so that the two overlap.
type dirWriter struct {
	node   *Dir
	at     *attachment
	name   string
	file   *descriptor
	closed atomic.Bool
	broken atomic.Pointer[error] // why the contents can no longer be vouched for

	writing sync.Mutex
	size    atomic.Int64
	started int64 // bytes whose write-back has been started

	syncing sync.Mutex
	named   bool // the directory entry is durable
	synced  int64
}

func (w *dirWriter) Write(p []byte) error {
	w.writing.Lock()
	defer w.writing.Unlock()
	return w.use("write", func() error {
		if err := w.file.write(p); err != nil {
			// Part of p would put every later byte at the wrong offset.
			if restart(func() error { return unix.Ftruncate(w.file.fd, w.size.Load()) }) != nil {
				return w.breakWith(err)
			}
			return err
		}
		size := w.size.Add(int64(len(p)))
		if end := size - size%writeBackStep; end > w.started {
			// Only a hint: Sync reports what goes wrong.
			_ = unix.SyncFileRange(w.file.fd, w.started, end-w.started, unix.SYNC_FILE_RANGE_WRITE)
			w.started = end
		}
		return nil
	})
}

func (w *dirWriter) Sync() error {
	w.syncing.Lock()
	defer w.syncing.Unlock()
	return w.use("sync", func() error {
		if err := w.sync(); err != nil {
			// The kernel reports lost pages once, so a second try would seem to work.
			return w.breakWith(err)
		}
		return nil
	})
}

func (w *dirWriter) sync() error {
	size := w.size.Load()
	if err := w.file.syncData(); err != nil {
		return err
	}
	if !w.named {
		if err := w.at.dir.sync(); err != nil {
			return err
		}
		w.named = true
	}
	var st unix.Stat_t
	switch err := w.at.dir.statEntry(w.name, &st); {
	case errors.Is(err, fs.ErrNotExist), err == nil && idOf(&st) != w.file.id:
		return errUnlinked
	case err != nil:
		return err
	case st.Size < size:
		return errCutShort
	}
	if size-w.synced >= bulk && !w.at.inMemory {
		w.file.dropPages(0, size-1) // the next write would have to read the last page back
	}
	w.synced = size
	return nil
}

func (w *dirWriter) breakWith(err error) error {
	w.broken.CompareAndSwap(nil, &err)
	return err
}

// use runs an operation while the file and its directory are held open.
func (w *dirWriter) use(op string, do func() error) error {
	if w.at.closed.Load() || !w.at.dir.retain() {
		return w.node.fail(op, w.name, ErrOffline)
	}
	defer w.at.dir.release()
	if w.closed.Load() || !w.file.retain() {
		return w.node.fail(op, w.name, fs.ErrClosed)
	}
	defer w.file.release()
	if err := w.broken.Load(); err != nil {
		return w.node.fail(op, w.name, *err)
	}
	return w.node.fail(op, w.name, do())
}

func (w *dirWriter) Close() error {
	if !w.closed.Swap(true) {
		w.at.withdraw(w)
		w.file.release()
	}
	return nil
}
