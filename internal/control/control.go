// Package control lets a command reach the process that has a volume open.
//
// That process listens on an abstract Unix socket, which the kernel removes
// with it, so the socket doubles as a lock that is never stale. A connection
// carries one call: a line of JSON with the request, then lines of progress, and
// a last line with the result, which raw bytes may follow.
package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/hostfs"
)

var (
	// ErrTaken means that another process listens at the address.
	ErrTaken = errors.New("in use by another lrcfs process")
	// ErrNoServer means that nobody listens at the address.
	ErrNoServer = errors.New("no lrcfs process is running for it")
	// ErrGone means that the server went away without answering. It may have
	// done some or all of the work.
	ErrGone = errors.New("the lrcfs process ended before it answered")
	// ErrOtherUser means that the other side belongs to another user.
	ErrOtherUser = errors.New("in use by another user")
)

// Nobody reports whether a call failed for want of a server to answer it.
func Nobody(err error) bool { return errors.Is(err, ErrNoServer) || errors.Is(err, ErrGone) }

// Address names a socket.
type Address struct {
	name  string
	index string // for a volume; see mayServe
}

// VolumeAddress is where the process that has this index open listens.
func VolumeAddress(indexDir string) Address {
	index := hostfs.Resolve(indexDir)
	return Address{socketName("volume", index), index}
}

// MountAddress is where the process that serves a mount at dir listens. It does
// not touch dir, which may be a dead mount.
func MountAddress(dir string) Address {
	return Address{name: socketName("mount", hostfs.ResolveParent(dir))}
}

func socketName(kind, path string) string {
	sum := sha256.Sum256([]byte(path))
	return fmt.Sprintf("@lrcfs/%s/%x", kind, sum[:16])
}

// mayServe says whether a user's answers are to be believed. Anyone can listen at
// any address, and could tell root that all is well. Whoever owns the index, or a
// directory above it, has the volume's keeping anyway.
func (a Address) mayServe(uid int) bool {
	if a.index == "" || uid == os.Geteuid() {
		return true
	}
	for dir := a.index; ; dir = filepath.Dir(dir) {
		var st syscall.Stat_t
		if owns := syscall.Stat(dir, &st) == nil && int(st.Uid) == uid; owns || dir == "/" {
			return owns
		}
	}
}

// Progress says how far a call has come.
type Progress struct {
	Task  string `json:"task"`
	Done  int64  `json:"done"`
	Total int64  `json:"total"`
}

// RemoteError is an error that a handler returned.
type RemoteError struct {
	Message string `json:"message"`
	Usage   bool   `json:"usage,omitempty"` // see IsUsage
}

func (e *RemoteError) Error() string { return e.Message }

// A UsageError is the caller's mistake, and no failure of the volume.
type UsageError string

func (e UsageError) Error() string { return string(e) }

// Usage marks the error for the control socket and the exit code.
func (UsageError) Usage() bool { return true }

type usageError interface {
	error
	Usage() bool
}

// IsUsage reports whether err is the caller's mistake, be it from this process or another.
func IsUsage(err error) bool {
	if remote, ok := errors.AsType[*RemoteError](err); ok {
		return remote.Usage
	}
	local, ok := errors.AsType[usageError](err)
	return ok && local.Usage()
}

func remote(err error) *RemoteError { return &RemoteError{Message: err.Error(), Usage: IsUsage(err)} }

// mayCall says whether a server takes calls from a client. An abstract socket
// has no permissions of its own.
func mayCall(client, server int) bool { return client == 0 || client == server }

// peerOf returns the process and user at the other end, as the kernel has them.
func peerOf(conn *net.UnixConn) (pid, uid int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, 0, err
	}
	var cred *syscall.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		cred, err = syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
	})
	if err := errors.Join(controlErr, err); err != nil {
		return 0, 0, fmt.Errorf("identify the other process: %w", err)
	}
	return int(cred.Pid), int(cred.Uid), nil
}
