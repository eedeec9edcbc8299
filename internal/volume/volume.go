// Package volume keeps a POSIX file tree in a ledger: inodes, names,
// attributes and file contents. Each call that changes the tree is one ledger
// transaction, so a crash leaves it whole or absent. Only those on a large range of a
// file take several.
//
// Permissions are the kernel's to check. The calls that stand for a system
// call fail with a bare [syscall.Errno], the one that ext4 would give.
//
// Every call that returns the attributes of a name, or makes an inode, takes a
// reference to that inode, which [Volume.Forget] gives back. An inode outlives
// its last name for as long as it is referenced.
package volume

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// The limits of a volume, each with the error that enforces it.
const (
	MaxName       = 255                  // bytes in a name: ENAMETOOLONG
	MaxTarget     = 4095                 // bytes in a symlink's target: ENAMETOOLONG
	MaxFileSize   = ledger.MaxObjectSize // EFBIG
	MaxLinks      = 1 << 30              // links to a file or directory: EMLINK
	MaxXattrName  = 255                  // ERANGE
	MaxXattrValue = 64 << 10             // E2BIG
	MaxXattrList  = 64 << 10             // an inode's xattr names, each with a NUL: ENOSPC
	MaxXattrTotal = 256 << 10            // those names and their values: ENOSPC
)

// BlockSize is the unit in which holes and space are counted.
const BlockSize = ledger.PageSize

// Volume is a file tree. It is safe for concurrent use; [ledger.Ledger] has the lock order.
type Volume struct {
	ledger *ledger.Ledger
	log    zerolog.Logger
	refs   *references
	stop   func() // ends the reaper and waits for it

	generations generations // fixed by Open

	// If copies the Volume, so whatever changes is behind a pointer.
	reaping    *sync.Mutex   // lets a writer that lacks room wait for the reaper
	shortening *sync.RWMutex // shared by truncations that take several steps
	proceed    func() bool   // nil unless made by If
}

// Format makes the root directory of a new volume, owned by uid and gid, and
// returns once it is durable.
func Format(l *ledger.Ledger, uid, gid uint32) error {
	err := l.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		old, err := tx.Get(countersKey)
		if err != nil {
			return err
		}
		if old != nil {
			return errors.New("the volume already holds a file tree")
		}
		root := newInode(Root, syscall.S_IFDIR|0o755, Owner{UID: uid, GID: gid}, now())
		root.Links, root.parent = 2, Root
		tx.Put(inodeKey(Root), root.encode())
		tx.Put(countersKey, counters{next: firstIno, used: 1}.encode())
		return nil
	})
	if err == nil {
		err = l.Sync()
	}
	if err != nil {
		return fmt.Errorf("make the root directory: %w", err)
	}
	return nil
}

// Open opens the tree in l, and starts freeing the files that were unlinked
// but still in use when it was last open. It ends a truncation that was cut short.
func Open(l *ledger.Ledger, log zerolog.Logger) (*Volume, error) {
	var orphans, shortened []Ino
	var known generations
	err := l.View(ledger.Live, func(r *ledger.Reader) error {
		count, err := loadCounters(r)
		if err == nil {
			known, err = loadGenerations(r, count.next)
		}
		if err == nil {
			orphans, err = loadMarked(r, orphanPrefix)
		}
		if err == nil {
			shortened, err = loadMarked(r, shorteningPrefix)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open the file tree: %w", err)
	}
	// One lost stripe can fail thousands of reads a second.
	log = log.Sample(&zerolog.BurstSampler{Burst: 20, Period: 10 * time.Second})
	v := &Volume{ledger: l, log: log, refs: newReferences(), generations: known, reaping: new(sync.Mutex), shortening: new(sync.RWMutex)}
	for _, ino := range shortened {
		_ = v.shorten(ino) // where nothing can be written, the file shows as far as it got
	}
	v.refs.enqueue(orphans...)
	v.stop = v.startReaper()
	return v, nil
}

// Peek returns the tree in l for reading, beside any other Volume on l. Its
// references keep nothing alive, and it frees nothing, so it needs no Close.
func Peek(l *ledger.Ledger, log zerolog.Logger) *Volume {
	return &Volume{ledger: l, log: log, refs: newReferences()}
}

// Close drops all references and frees what they kept alive. The ledger stays
// open, and is the caller's to close.
func (v *Volume) Close() {
	v.stop()
}

// Sync returns once every change so far is durable.
func (v *Volume) Sync() error {
	err := v.ledger.Sync()
	if errors.Is(err, syscall.EROFS) {
		// From fsync that means "nothing to sync here", and programs carry on.
		return v.ioError("sync", Root, err)
	}
	return v.errno("sync", Root, err)
}

// Usage is what statfs reports.
type Usage struct {
	Bytes, FreeBytes   int64
	Inodes, FreeInodes uint64
}

// emptyFileCost is a generous guess at the bytes that an inode and its name take.
const emptyFileCost = 256

// Usage returns how much the volume holds and how much more would fit.
func (v *Volume) Usage() (Usage, error) {
	var c counters
	err := v.view("statfs", Root, func(r *ledger.Reader) (err error) {
		c, err = loadCounters(r)
		return err
	})
	if err != nil {
		return Usage{}, err
	}
	space := v.ledger.Space()
	free := min(uint64(max(space.Free, 0))/emptyFileCost, uint64(endIno-c.next))
	return Usage{Bytes: space.Total, FreeBytes: space.Free, Inodes: c.used + free, FreeInodes: free}, nil
}

// CheckWritable returns EROFS if ino cannot be changed just now.
func (v *Volume) CheckWritable(ino Ino) error {
	if ino.frozen() || v.ledger.ReadOnly() {
		return syscall.EROFS
	}
	return nil
}

// view runs fn on the tree that ino belongs to.
func (v *Volume) view(op string, ino Ino, fn func(r *ledger.Reader) error) error {
	return v.errno(op, ino, v.ledger.View(ino.snapshot(), fn))
}
