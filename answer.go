package lrcfs

import (
	"errors"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// A handle names an inode. If a crash or a rollback undoes a file, its number is
// given out again, under a later epoch. The access time then tells the two apart,
// since no read changes it.
type handle struct {
	Ino   volume.Ino
	Epoch uint64 // in which it was found; 0 for the root of a tree
	Atime volume.Time
}

// An inode is what was found, and when.
type inode struct {
	volume.Attr
	epoch uint64
}

func (n inode) handle() handle { return handle{n.Ino, n.epoch, n.Atime} }

// stale is called after a query, so that it sees any removal that the query has.
// A file that has lost its last name is freed in steps, and reads as zeros meanwhile.
func (h handle) stale(v *volume.Volume, epoch uint64) bool {
	if h.Epoch == 0 {
		return false
	}
	now, err := v.Stat(h.Ino)
	if err != nil {
		return true
	}
	return now.Links == 0 || epoch != h.Epoch && now.Atime != h.Atime
}

// A query asks one thing about an inode. Nothing is kept between queries, so
// each may go to whichever process has the volume open by then.
type query struct {
	Op string
	handle
	Name    []byte // as bytes, which JSON keeps as they are
	Offset  int64  // in a file, or the cookie in a listing
	Count   int    // the most bytes or entries to return
	Salvage bool   // a salvaged state will do
}

// The values of query.Op, each named after the method of the volume that answers it.
const (
	opStat       = "stat"
	opLookup     = "lookup"
	opList       = "list"
	opRead       = "read"
	opSeekData   = "seek-data"
	opSeekHole   = "seek-hole"
	opReadlink   = "readlink"
	opListXattrs = "list-xattrs"
	opGetXattr   = "get-xattr"
)

// An answer holds what its query asked for, or else an Errno.
type answer struct {
	Errno   syscall.Errno
	Epoch   uint64
	Attr    volume.Attr
	Data    []byte `json:"-"`
	Offset  int64
	Names   [][]byte
	Entries []volume.Entry // one for each of Names, whose own names JSON may spoil
}

// Bulk has the control socket carry Data outside JSON.
func (a *answer) Bulk() *[]byte { return &a.Data }

// reading is the half of this package that runs in the process that holds the nodes.
var reading = service.Reading("read", answerQuery)

func answerQuery(v *volume.Volume, epoch uint64, salvaged bool, q query) (a answer, err error) {
	a.Epoch = epoch
	if salvaged && !q.Salvage {
		return a, errors.New("the volume is open with --salvage, and may not show its newest state; add --salvage to read that")
	}
	switch q.Op {
	case opStat:
		a.Attr, err = v.Stat(q.Ino)
	case opLookup:
		a.Attr, err = v.Lookup(q.Ino, string(q.Name))
	case opList:
		err = v.List(q.Ino, uint64(q.Offset), true, func(e volume.Entry) bool {
			a.Names, a.Entries = append(a.Names, []byte(e.Name)), append(a.Entries, e)
			return len(a.Entries) < q.Count
		})
	case opRead:
		buf := make([]byte, min(max(q.Count, 0), maxRead))
		var n int
		n, err = v.Read(q.Ino, q.Offset, buf)
		a.Data = buf[:n]
	case opSeekData, opSeekHole:
		a.Offset, err = v.Seek(q.Ino, q.Offset, q.Op == opSeekData)
	case opReadlink:
		var target string
		target, err = v.Readlink(q.Ino)
		a.Data = []byte(target)
	case opListXattrs:
		var names []string
		names, err = v.ListXattrs(q.Ino)
		for _, name := range names {
			a.Names = append(a.Names, []byte(name))
		}
	case opGetXattr:
		a.Data, err = v.GetXattr(q.Ino, string(q.Name))
	default:
		err = syscall.ENOSYS
	}
	if err == nil && q.stale(v, epoch) {
		return answer{Errno: syscall.ESTALE}, nil
	}
	if errors.As(err, &a.Errno) {
		return a, nil
	}
	return a, err
}

// maxRead is the most bytes that one query returns.
const maxRead = 1 << 20
