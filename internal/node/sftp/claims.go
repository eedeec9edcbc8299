package sftp

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
)

// workName is a directory in the node, for claims and temporary files. SFTP can only list
// a directory whole, and this one stays small. It goes with the last claim.
const workName = "lrcfs-work"

func (s *session) workPath(name string) string { return path.Join(s.dir, workName, name) }

// A serverClock is a reading of the server's clock, which SFTP shows only in the times of files.
type serverClock struct{ theirs, ours time.Time }

// openWork opens a file in the work directory for writing.
func (s *session) openWork(l *link, name string) (*file, error) {
	f, err := l.OpenFile(s.workPath(name), os.O_WRONLY|os.O_CREATE)
	if errors.Is(err, fs.ErrNotExist) {
		made := l.Mkdir(s.workPath("")) // it fails if a rival was quicker
		if f, err = l.OpenFile(s.workPath(name), os.O_WRONLY|os.O_CREATE); err != nil {
			err = cmp.Or(made, err)
		}
	}
	return f, s.explain(l, err)
}

// WriteClaim implements lease.Store. A claim need not outlast a crash of the server, which
// ends every write that it guards.
func (s *session) WriteClaim(_ context.Context, name string, data []byte) error {
	return s.read(func(l *link) error { // it is safe to repeat
		f, err := s.openWork(l, name)
		if err != nil {
			return err
		}
		defer f.Close()
		if _, err := f.Write(data); err != nil {
			return s.explain(l, err)
		}
		st, err := f.Stat()
		if err == nil {
			s.clock.Store(&serverClock{st.ModTime(), time.Now()})
		}
		return err
	})
}

// ReadClaim implements lease.Store.
func (s *session) ReadClaim(_ context.Context, name string) (data []byte, age time.Duration, err error) {
	err = s.read(func(l *link) error {
		f, err := l.Open(s.workPath(name))
		if err != nil {
			return err
		}
		defer f.Close()
		st, err := f.Stat()
		if err != nil {
			return err
		}
		if now := s.clock.Load(); now != nil {
			age = now.theirs.Sub(st.ModTime()) + time.Since(now.ours)
		}
		data, err = io.ReadAll(io.NewSectionReader(f, 0, min(st.Size(), lease.MaxSize)))
		return err
	})
	return data, age, err
}

// RemoveClaim implements lease.Store.
func (s *session) RemoveClaim(_ context.Context, name string) error {
	return s.use(func(l *link) error {
		err := remove(l, s.workPath(name))
		_ = l.RemoveDirectory(s.workPath("")) // it fails unless it is empty
		return err
	})
}

func (s *session) workFiles(prefix string) (names []string, err error) {
	err = s.read(func(l *link) error {
		entries, err := list(l, s.workPath(""), 0)
		names = nil
		for _, entry := range entries {
			if strings.HasPrefix(entry.Name(), prefix) {
				names = append(names, entry.Name())
			}
		}
		return err
	})
	return names, err
}

// Claims implements lease.Store.
func (s *session) Claims(context.Context) ([]string, error) { return s.workFiles(lease.Prefix) }

// Empty implements lease.Store.
func (s *session) Empty(context.Context) (bool, error) {
	files, err := s.files(node.Scope{AtMost: 1})
	if errors.Is(err, node.ErrTooMany) {
		return false, nil
	}
	return err == nil && len(files) == 0, err
}

// Admit implements lease.Store. It refuses a server that cannot sync, and removes the
// temporary files of earlier writers, so that no rename of theirs can still land.
func (s *session) Admit(context.Context, string, []byte) error {
	if err := s.use(s.checkServer); err != nil {
		return err
	}
	return s.sweep()
}

func (s *session) checkServer(l *link) error {
	for _, need := range [][2]string{{"fsync@openssh.com", "sync a file"}, {"posix-rename@openssh.com", "replace a file in one step"}} {
		if _, ok := l.HasExtension(need[0]); !ok {
			return offline("the server cannot " + need[1] + ", so a power cut could lose data: it lacks " + need[0] + ", which OpenSSH has")
		}
	}
	err := l.judge(syncDirectory(l, s.dir))
	if err != nil && !errors.Is(err, node.ErrOffline) {
		return offline("the server cannot sync a directory, so a power cut could lose files: " + err.Error())
	}
	return err
}

// Date implements lease.Store.
func (s *session) Date() time.Time { return time.Time{} }
