package sftp

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path"
	"syscall"

	protocol "github.com/pkg/sftp"

	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	temporaryPrefix = "tmp-"
	// nearlyFull is the free space below which a write that fails is put down to a full disk.
	nearlyFull = 4 << 20
)

// Create makes a new file.
func (n *Node) Create(name string) (w node.Writer, err error) {
	err = n.onFile("create", name, func(s *session) error {
		return s.change(func(l *link) error {
			f, err := l.OpenFile(s.path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
			if err == nil {
				l.handles.drop(s.path(name))
				w = s.enrol(&writer{session: s, link: l, file: f, name: name, path: s.path(name)})
				return nil
			}
			if _, absent := l.Lstat(s.path(name)); absent == nil { // SFTP has no code for that
				return fs.ErrExist
			}
			return s.explain(l, err)
		})
	})
	return w, err
}

// Replace writes a temporary file, which the Writer's Sync renames.
func (n *Node) Replace(name string) (node.Writer, error) {
	w, err := n.replace(name)
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (n *Node) replace(name string) (w replacement, err error) {
	err = n.onFile("write", name, func(s *session) error {
		return s.change(func(l *link) error {
			temporary := temporaryPrefix + rand.Text()
			f, err := s.openWork(l, temporary)
			if err == nil {
				w = replacement{s.enrol(&writer{session: s, link: l, file: f, name: name, path: s.workPath(temporary), named: true})}
			}
			return err
		})
	})
	return w, err
}

// Put makes or replaces a file.
func (n *Node) Put(name string, data []byte) error {
	w, err := n.replace(name)
	if err != nil {
		return err
	}
	defer w.Close()
	if err := w.writer.Write(data); err != nil {
		return err
	}
	return w.Sync()
}

// Remove deletes a file. On a disk with no room for the claim it goes without, since nothing
// else could make room.
func (n *Node) Remove(name string) error {
	return n.onFile("remove", name, func(s *session) error {
		if err := s.lease.Hold(); err != nil && !isFull(err) {
			return err
		}
		return s.use(func(l *link) error {
			defer s.displace(l, s.path(name))
			return s.explain(l, remove(l, s.path(name)))
		})
	})
}

// CheckWrite writes a temporary file, unless that would take the lease.
func (n *Node) CheckWrite() error {
	s, err := n.attached()
	if err != nil || n.options.Reader && !s.lease.Held() {
		return err
	}
	w, err := n.Replace("check")
	if err != nil {
		return err
	}
	defer w.Close()
	return w.Write(make([]byte, 4096))
}

func remove(l *link, path string) error {
	if err := l.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// change makes a call that needs the lease.
func (s *session) change(fn func(*link) error) error {
	if err := s.lease.Hold(); err != nil {
		return err
	}
	l, err := s.connect()
	if err != nil {
		return err
	}
	// A rename may still be on its way over a link that has dropped. It fails once its file is gone.
	if err := s.sweepOnce(l); err != nil {
		return err
	}
	return l.judge(fn(l))
}

// sweepOnce returns only when the link has been swept, so no file of its own is being made meanwhile.
func (s *session) sweepOnce(l *link) error {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	if s.swept == l {
		return nil
	}
	err := s.sweep()
	if err == nil {
		s.swept = l
	}
	return err
}

// sweep removes the temporary files that no writer of ours has open.
func (s *session) sweep() error {
	names, err := s.workFiles(temporaryPrefix)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		if !s.writing(s.workPath(name)) {
			err = cmp.Or(err, s.use(func(l *link) error { return remove(l, s.workPath(name)) }))
		}
	}
	return err
}

// explain finds the cause of a write that failed, since SFTP has one code for nearly all.
func (s *session) explain(l *link, err error) error {
	if _, vague := errors.AsType[*protocol.StatusError](err); !vague {
		return err
	}
	switch info, statErr := describeFilesystem(l, s.dir); {
	case statErr != nil:
		return err
	case info.Refusal != 0:
		return info.Refusal
	case info.Free < nearlyFull:
		return syscall.ENOSPC
	}
	return err
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) }

// refusalIn returns why a server takes no writes at all, if an error says so.
func refusalIn(err error) (syscall.Errno, bool) {
	if errors.Is(err, fs.ErrPermission) {
		return syscall.EACCES, true
	}
	return syscall.EROFS, errors.Is(err, syscall.EROFS)
}

// syncDirectory relies on the server to open a directory like any file, as OpenSSH does.
func syncDirectory(l *link, dir string) error {
	f, err := l.Open(dir)
	if err != nil {
		return err
	}
	defer closeLater(f)
	return f.Sync()
}

func makeDirectory(l *link, dir string) error {
	_, err := l.Stat(dir)
	if !errors.Is(err, fs.ErrNotExist) || dir == path.Dir(dir) {
		return err
	}
	if err := makeDirectory(l, path.Dir(dir)); err != nil {
		return err
	}
	if err := l.MkdirAll(dir); err != nil { // another node's may be making it too
		return err
	}
	_ = l.Chmod(dir, 0o700) // some servers keep no modes
	if _, ok := l.HasExtension("fsync@openssh.com"); !ok {
		return nil // taking the lease says why that will not do
	}
	return syncDirectory(l, path.Dir(dir))
}
