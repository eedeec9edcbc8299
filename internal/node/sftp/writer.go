package sftp

import (
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

var (
	errUnlinked = fmt.Errorf("removed or replaced while being written: %w", fs.ErrNotExist)
	errCutShort = errors.New("cut short while being written")
)

// A writer appends to a file, for as long as its link lasts.
type writer struct {
	session    *session
	link       *link
	file       *file
	name, path string
	size       int64
	named      bool                  // the directory entry is durable, or need not be
	broken     atomic.Pointer[error] // why the contents can no longer be vouched for
	closed     bool                  // guarded by session.mu
}

func (s *session) enrol(w *writer) *writer {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writers[w.path] = w
	return w
}

func (s *session) writing(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writers[path] != nil && !s.writers[path].link.dead()
}

// displace follows the removal or replacement of a file. SFTP shows no inode numbers, by
// which its writer could tell.
func (s *session) displace(l *link, path string) {
	l.handles.drop(path)
	s.mu.Lock()
	defer s.mu.Unlock()
	if w := s.writers[path]; w != nil {
		w.breakWith(errUnlinked)
	}
}

func (w *writer) breakWith(err error) { w.broken.CompareAndSwap(nil, &err) }

// use runs a step under the lease. One that outlasts the lease is not acknowledged, as the
// next writer may not have seen it.
func (w *writer) use(op string, step func() error) error {
	if err := w.broken.Load(); err != nil {
		return describe(op, w.name, *err)
	}
	err := w.session.lease.Hold()
	if err == nil {
		err = w.link.judge(step())
	}
	if err == nil {
		err = w.session.lease.Hold()
	}
	return describe(op, w.name, err)
}

func (w *writer) Write(p []byte) error {
	return w.use("write", func() error {
		if err := w.link.writeAt(w.file, p, w.size); err != nil {
			err = w.session.explain(w.link, err)
			// Part of p would put every later byte at the wrong offset.
			if w.file.Truncate(w.size) != nil {
				w.breakWith(w.link.judge(err))
			}
			return err
		}
		w.size += int64(len(p))
		return nil
	})
}

// writeAt keeps many packets under way. Only their answers show progress, so they are
// small until the link has proved fast.
func (l *link) writeAt(f *file, p []byte, off int64) error {
	const fastRate, inFlight = 1 << 20, 64
	step, began := smallPacket, time.Now()
	if l.fast.Load() {
		step = max(len(p), 1)
	}
	var g errgroup.Group
	g.SetLimit(inFlight)
	for at := 0; at < len(p); at += step {
		g.Go(func() error {
			_, err := f.WriteAt(p[at:min(at+step, len(p))], off+int64(at))
			return err
		})
	}
	err := g.Wait()
	if len(p) > largePacket {
		l.fast.Store(float64(len(p)) > fastRate*time.Since(began).Seconds())
	}
	return err
}

func (w *writer) Sync() error {
	err := w.use("sync", w.sync)
	if err != nil { // the server's kernel reports lost pages once, so a second try would seem to work
		w.breakWith(errors.Unwrap(err))
	}
	return err
}

// sync sends its requests together, which takes one round trip.
func (w *writer) sync() error {
	var g errgroup.Group
	g.Go(func() error { return w.session.explain(w.link, w.file.Sync()) })
	g.Go(func() error { return w.session.checkFilesystem(w.link) })
	g.Go(w.checkLinked)
	if !w.named {
		g.Go(func() error { return syncDirectory(w.link, w.session.dir) })
	}
	err := g.Wait()
	w.named = w.named || err == nil
	return err
}

func (w *writer) checkLinked() error {
	switch st, err := w.link.Lstat(w.path); {
	case errors.Is(err, fs.ErrNotExist), err == nil && st.Size() > w.size:
		return errUnlinked
	case err != nil:
		return err
	case st.Size() < w.size:
		return errCutShort
	}
	return nil
}

func (w *writer) Close() error {
	w.breakWith(fs.ErrClosed)
	w.withdraw()
	return nil
}

// withdraw reports whether the writer was still open.
func (w *writer) withdraw() bool {
	s := w.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writers[w.path] == w {
		delete(s.writers, w.path)
	}
	open := !w.closed
	if open {
		w.closed = true
		closeLater(w.file)
	}
	return open
}

// A replacement is a temporary file until its Sync.
type replacement struct{ *writer }

// Write syncs too, so that no later call has to wait for the whole file.
func (r replacement) Write(p []byte) error {
	if err := r.writer.Write(p); err != nil {
		return err
	}
	return r.writer.Sync()
}

// Sync checks the lease after the file is there, so that any later writer will find and remove it.
func (r replacement) Sync() error {
	defer r.Close()
	if err := r.writer.Sync(); err != nil {
		return err
	}
	s, target := r.session, r.session.path(r.name)
	return r.use("write", func() error {
		if err := r.link.PosixRename(r.path, target); err != nil {
			return s.explain(r.link, err)
		}
		r.withdraw()
		s.displace(r.link, target)
		return syncDirectory(r.link, s.dir)
	})
}

func (r replacement) Close() error {
	r.breakWith(fs.ErrClosed)
	if r.withdraw() {
		_ = r.link.Remove(r.path) // if it stays, the next sweep has it
	}
	return nil
}
