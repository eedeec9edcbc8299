package sftp

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"
	protocol "github.com/pkg/sftp"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/lease"
)

const (
	releaseTimeout = 5 * time.Second
	// A server turns some away at random when many log in at once, as the nodes of a volume do.
	dialTries, dialPause = 4, 200 * time.Millisecond
)

// A session lasts from a node's first probe to its Close, over as many links as that takes.
type session struct {
	place   config.SFTP
	dir     string
	timeout time.Duration
	lease   *lease.Lease
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc

	link     atomic.Pointer[link] // the latest; nil at first
	dialling node.Flight
	listing  sync.Mutex // so that a link's counts of entries are those of one listing

	filesystem atomic.Uint64               // the fingerprint that the last probe found
	clock      atomic.Pointer[serverClock] // nil until a claim has been written

	mu      sync.Mutex
	writers map[string]*writer // those that are open, by the path of their file

	sweeping sync.Mutex
	swept    *link
}

func newSession(place config.SFTP, o Options) (s *session, err error) {
	s = &session{place: place, dir: place.Path, timeout: o.Timeout, writers: map[string]*writer{}}
	if s.lease, err = lease.New(s, o.Host); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

func (s *session) path(name string) string { return path.Join(s.dir, name) }

// connect returns the link, and dials again if that has dropped.
func (s *session) connect() (*link, error) {
	err := s.dialling.Do(func() error {
		if l := s.link.Load(); l != nil && !l.dead() {
			return nil
		}
		for tries := 1; s.ctx.Err() == nil; tries++ {
			l, err := dial(s.ctx, s.place, s.timeout)
			if err == nil {
				s.link.Store(l)
			}
			if err == nil || tries == dialTries || !strings.Contains(err.Error(), "kex_exchange_identification") {
				return err
			}
			clock.Sleep(s.ctx, dialPause)
		}
		return node.ErrOffline
	})
	return s.link.Load(), err
}

func (s *session) use(fn func(*link) error) error {
	l, err := s.connect()
	if err != nil {
		return err
	}
	return l.judge(fn(l))
}

// read is use for a call that changes nothing. A link that has dropped while it was idle
// shows that only once it is used, so then the call gets a new one.
func (s *session) read(fn func(*link) error) error {
	old, began := s.link.Load(), time.Now()
	idle := old != nil && !old.dead()
	err := s.use(fn)
	if idle && old.dead() && errors.Is(err, node.ErrOffline) && time.Since(began) < s.timeout/2 {
		return s.use(fn)
	}
	return err
}

func (s *session) probe() (info node.Info, err error) {
	err = s.read(func(l *link) error {
		l.handles.dropAll() // someone else may have replaced a file
		info, err = describeDirectory(l, s.dir)
		return err
	})
	if err == nil {
		s.filesystem.Store(info.Filesystem)
	}
	return info, err
}

// describeDirectory tells of the filesystem that holds a directory, or on which it would be made.
func describeDirectory(l *link, dir string) (node.Info, error) {
	st, err := l.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) && dir != path.Dir(dir) {
		info, err := describeDirectory(l, path.Dir(dir))
		info.Exists = false
		if !hasStatVFS(l) {
			info.Filesystem++ // it may be a disk that is not mounted
		}
		return info, err
	}
	if err != nil {
		return node.Info{}, err
	}
	if !st.IsDir() {
		return node.Info{}, offline(dir + " is not a directory")
	}
	return describeFilesystem(l, dir)
}

func hasStatVFS(l *link) bool {
	_, ok := l.HasExtension("statvfs@openssh.com")
	return ok
}

func describeFilesystem(l *link, dir string) (node.Info, error) {
	info := node.Info{Exists: true, Filesystem: 1, Free: node.Unlimited}
	if !hasStatVFS(l) {
		return info, nil
	}
	vfs, err := l.StatVFS(dir)
	if err != nil {
		return node.Info{}, err
	}
	info.Filesystem = xxhash.Sum64(binary.BigEndian.AppendUint64([]byte("sftp"), vfs.Fsid)) | 1
	if vfs.Blocks != 0 {
		info.Free, info.Total = bytesIn(vfs, vfs.Bavail), bytesIn(vfs, vfs.Blocks)
	}
	if vfs.Files != 0 && vfs.Ffree == 0 { // no file can be made
		info.Free = 0
	}
	if readOnly := vfs.Flag&1 != 0; readOnly {
		info.Refusal = syscall.EROFS
	}
	return info, nil
}

// bytesIn keeps a server's figures small enough to be added up.
func bytesIn(vfs *protocol.StatVFS, blocks uint64) int64 {
	return int64(min(float64(blocks)*float64(vfs.Frsize), node.Unlimited))
}

// checkFilesystem keeps what was written from counting if it went to the bare mount point of a disk.
func (s *session) checkFilesystem(l *link) error {
	info, err := describeFilesystem(l, s.dir)
	if err == nil && info.Filesystem != s.filesystem.Load() {
		return offline("another filesystem is at its path now")
	}
	return err
}

func (s *session) close() {
	// Ending the link frees whatever keeps the release waiting.
	patience := clock.AfterFunc(min(s.timeout, releaseTimeout), s.cancel)
	defer patience.Stop()
	l := s.link.Load()
	if l == nil || l.dead() && !s.lease.Held() {
		s.cancel()
	}
	s.lease.Release(s.ctx)
	s.cancel()
	if l = s.link.Load(); l != nil {
		<-l.exited
	}
}
