package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/text"
)

const (
	logName    = "lrcfs.log"
	maxLogSize = 8 << 20
)

// A backgroundLog is a file of at most limit bytes, with the one before it as
// path.1. The file takes the place of standard error, so that a panic lands in it
// too. If it is deleted or moved, the next line starts a new one.
type backgroundLog struct {
	path  string
	limit int64
	fd    int

	mu sync.Mutex
	// Until start, lines are held back, so that a mount that fails leaves no file.
	// The user, who is still waiting, gets the warnings among them through early.
	early io.Writer
	held  []byte
}

func (l *backgroundLog) Write(line []byte) (int, error) { return l.WriteLevel(zerolog.NoLevel, line) }

func (l *backgroundLog) WriteLevel(level zerolog.Level, line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	safe := text.JSON(line)
	if l.early == nil {
		l.add(safe)
		return len(line), nil
	}
	if int64(len(l.held)+len(safe)) <= l.limit {
		l.held = append(l.held, safe...)
	}
	if level == zerolog.InfoLevel {
		return len(line), nil
	}
	return l.early.Write(line)
}

// start moves to the file. After an error, the descriptor is as it was.
func (l *backgroundLog) start() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	held := l.held
	l.early, l.held = nil, nil
	err := l.open()
	if err == nil {
		l.add(held)
	}
	return err
}

// add ignores errors: there is nowhere left to report them.
func (l *backgroundLog) add(lines []byte) {
	var ours, named unix.Stat_t
	if unix.Fstat(l.fd, &ours) != nil || unix.Lstat(l.path, &named) != nil || ours.Dev != named.Dev || ours.Ino != named.Ino {
		_ = l.open()
	}
	if unix.Fstat(l.fd, &ours) == nil && ours.Size+int64(len(lines)) > l.limit {
		if os.Rename(l.path, l.path+".1") != nil || l.open() != nil {
			_ = unix.Ftruncate(l.fd, 0) // the bound holds even so
		}
	}
	_, _ = unix.Write(l.fd, lines)
}

// open makes the directory again if it has gone, but not its parents: without
// them, the disk is absent or the user is deleting everything.
func (l *backgroundLog) open() error {
	if dir := filepath.Dir(l.path); os.Mkdir(dir, 0o700) == nil {
		hostfs.HandOver(dir)
	}
	// Without O_NONBLOCK, a named pipe in the file's place would hang the mount.
	f, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return fmt.Errorf("%q is not a regular file", l.path)
	}
	hostfs.HandOver(l.path)
	return unix.Dup2(int(f.Fd()), l.fd)
}
