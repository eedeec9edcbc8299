// Package node is the one seam between lrcfs and the places that hold its
// shares. A Node is a flat namespace of files that are appended to, replaced
// whole or removed. Dir keeps one in a directory, and package nodetest has one
// in memory that injects faults.
package node

import (
	"errors"
	"io/fs"
	"strings"
	"syscall"
)

var (
	// ErrLocked means that another holder has the writer's lock.
	ErrLocked = errors.New("in use by another process")
	// ErrOffline means that the node as a whole cannot be reached. It says
	// nothing about which files the node has.
	ErrOffline = errors.New("node is offline")
	// ErrTooLarge means that a file is longer than the caller will accept.
	ErrTooLarge = errors.New("file is too large")
	// ErrTooMany means that a node has more files than the caller will list.
	ErrTooMany = errors.New("too many files")
	// ErrVanishing means that someone else is deleting the node's files. A Scan
	// accepts what is left, and lets files be made again.
	ErrVanishing = errors.New("the node's files are being deleted")
)

// Unlimited is the free space that a node without a limit reports. It is small
// enough to be added up over all nodes.
const Unlimited = 1 << 50

// Info is what a probe finds.
type Info struct {
	// Exists reports whether the directory is there.
	Exists bool
	// Filesystem is a fingerprint, never 0, of the filesystem that holds the
	// directory or, if that is absent, its nearest existing ancestor. It tells a
	// deleted directory from a disk that is not mounted.
	Filesystem uint64
	// Legacy is the fingerprint that release 1 recorded for the same filesystem.
	Legacy uint64
	// Device is equal for nodes that share their free space, and 0 if unknown.
	Device uint64
	// Free and Total are the bytes that we may use. Without a limit, Total is 0
	// and Free is Unlimited.
	Free, Total int64
	// Refusal is why the directory takes no writes, if that shows without trying.
	Refusal syscall.Errno
	// Version changes when someone else makes or removes a file in a directory that
	// has more than FewFiles. It is 0 where that is not watched.
	Version uint64
}

// Node is a flat namespace of files, safe for concurrent use. Until Probe or
// Make has attached it, calls may fail with ErrOffline. When it is full, errors
// match syscall.ENOSPC.
type Node interface {
	// Location names the node to the user.
	Location() string
	// Probe attaches to whatever is at the location now, and takes the writer's
	// lock or fails with ErrLocked; a node that was made for a reader leaves that to
	// its first change. An absent directory is no error. It creates no file, and on
	// a local node is cheap enough to call every second.
	Probe() (Info, error)
	// Make durably creates the directory, if it is absent, and attaches to it.
	Make() error
	// Scan gives visit the regular files in a scope, in no order, and names them all or
	// fails. Each call of visit shows progress, even with no files, and its error ends
	// the scan. Files that come or go meanwhile may be left out.
	Scan(scope Scope, visit func([]File) error) error
	// ReadAt is like io.ReaderAt. An absent file gives fs.ErrNotExist.
	ReadAt(name string, p []byte, off int64) (int, error)
	// TryReadAt fills p if that needs no waiting, and does not allocate. When it
	// returns false, the contents of p are undefined, and it may have started to
	// fetch them, so that a later try succeeds.
	TryReadAt(name string, p []byte, off int64) bool
	// Uncache makes later reads of a file show what the disk holds, and not what
	// this host remembers of it. An absent file is no error.
	Uncache(name string) error
	// CheckWrite finds out whether a write would succeed, and leaves no file.
	CheckWrite() error
	// Get returns the whole file as it is now, or ErrTooLarge if it has more than
	// limit bytes.
	Get(name string, limit int64) ([]byte, error)
	// Create makes a new file, or fails with fs.ErrExist.
	Create(name string) (Writer, error)
	// Put makes or replaces a file, atomically and durably.
	Put(name string, data []byte) error
	// Replace is Put for a file that is too large for memory. The Writer's one Sync
	// makes or replaces the file, and a Close before that leaves it as it was.
	Replace(name string) (Writer, error)
	// Remove deletes a file if it is there. A crash may bring it back.
	Remove(name string) error
	// Appends is false for object stores, where a file appears at its Writer's
	// first Sync and can take nothing after it.
	Appends() bool
	// Remote is true for a node across a network, where requests are slow or billed. It
	// keeps deadlines of its own, which run on the progress of a call.
	Remote() bool
	// InMemory is true while calls on files have no device to wait for, and cannot hang.
	InMemory() bool
	// Close gives up the lock and every open file, without waiting for calls that
	// hang. A later Probe attaches again.
	Close() error
}

// Writer appends to a new file.
type Writer interface {
	// Write appends all of p or none of it, and does not keep p.
	Write(p []byte) error
	// Sync makes the file durable, with its name. It fails if the file has been
	// removed, replaced or cut short. A failed Sync may have lost any unsynced
	// bytes, so every later Write and Sync fails too.
	Sync() error
	// Close releases the Writer, and does not sync.
	Close() error
}

// CheckName returns fs.ErrInvalid for a name that no node may hold.
func CheckName(name string) error {
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") || isTemporary(name) {
		return fs.ErrInvalid
	}
	return nil
}

// HostFault reports whether a call failed because this host is short of
// something, which says nothing about the node.
func HostFault(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}
