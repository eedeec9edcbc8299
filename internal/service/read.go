package service

import (
	"context"
	"errors"
	"syscall"

	"github.com/lrcfs/lrcfs/fs"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// A Query asks one thing about an inode. Nothing is kept between queries, so
// each may go to whichever process has the volume open by then.
type Query struct {
	Op      string
	Ino     volume.Ino
	Name    []byte // as bytes, which JSON keeps as they are
	Offset  int64  // in a file, or the cookie in a listing
	Count   int    // the most bytes or entries to return
	Salvage bool   // a salvaged state will do
}

// The values of Query.Op, each named after the method of the volume that answers it.
const (
	OpStat       = "stat"
	OpLookup     = "lookup"
	OpList       = "list"
	OpRead       = "read"
	OpSeekData   = "seek-data"
	OpSeekHole   = "seek-hole"
	OpReadlink   = "readlink"
	OpListXattrs = "list-xattrs"
	OpGetXattr   = "get-xattr"
)

// An Answer holds what its query asked for, or else an Errno.
type Answer struct {
	Errno   syscall.Errno
	Attr    volume.Attr
	Data    []byte
	Offset  int64
	Names   [][]byte
	Entries []volume.Entry // one for each of Names, whose own names JSON may spoil
}

// Read answers a query about the files, and changes nothing.
var Read = Operation[Query, Answer]{name: "read", run: (*service).read}

func (s *service) read(_ context.Context, q Query, _ Report) (a Answer, err error) {
	if s.salvaging && !q.Salvage {
		return a, errors.New("the volume is open with --salvage, and may not show its newest state; add --salvage to read that")
	}
	v := volume.Peek(s.ledger, s.log)
	switch q.Op {
	case OpStat:
		a.Attr, err = v.Stat(q.Ino)
	case OpLookup:
		a.Attr, err = v.Lookup(q.Ino, string(q.Name))
	case OpList:
		err = v.List(q.Ino, uint64(q.Offset), true, func(e volume.Entry) bool {
			a.Names, a.Entries = append(a.Names, []byte(e.Name)), append(a.Entries, e)
			return len(a.Entries) < q.Count
		})
	case OpRead:
		buf := make([]byte, min(max(q.Count, 0), MaxRead))
		var n int
		n, err = v.Read(q.Ino, q.Offset, buf)
		a.Data = buf[:n]
	case OpSeekData, OpSeekHole:
		a.Offset, err = v.Seek(q.Ino, q.Offset, q.Op == OpSeekData)
	case OpReadlink:
		var target string
		target, err = v.Readlink(q.Ino)
		a.Data = []byte(target)
	case OpListXattrs:
		var names []string
		names, err = v.ListXattrs(q.Ino)
		for _, name := range names {
			a.Names = append(a.Names, []byte(name))
		}
	case OpGetXattr:
		a.Data, err = v.GetXattr(q.Ino, string(q.Name))
	default:
		err = syscall.ENOSYS
	}
	if errors.As(err, &a.Errno) {
		return a, nil
	}
	return a, err
}

// MaxRead is the most bytes that one query returns.
const MaxRead = 1 << 20

// Share opens the volume for reading, or fails with control.ErrTaken, and answers
// the queries of other processes too. use gets a function that answers its own.
// It must return once its context ends, as when another needs the volume for more.
func Share(ctx context.Context, c Caller, salvage bool, use func(context.Context, func(Query) (Answer, error))) error {
	o := MountOptions{FS: fs.Options{ReadOnly: true}, Log: c.Log, Salvage: salvage}.openOptions()
	o.ledger.Manual = true
	return c.keep(ctx, o, sharesTurn, func(ctx context.Context, s *service) {
		use(ctx, func(q Query) (Answer, error) { return s.read(ctx, q, nil) })
	})
}
