package fs

import (
	"encoding/binary"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// The kernel never hears of a reference that such a request takes, so it would
// keep a removed file until the unmount.
func TestRequestsThatWereGivenUpKeepNoReference(t *testing.T) {
	rig := ledgertest.New(t)
	check(t, volume.Format(rig.Ledger, 0, 0))
	v := must(volume.Open(rig.Ledger, zerolog.Nop()))(t)
	defer v.Close()
	v.Forget(must(v.Create(volume.Root, "f", volume.Spec{Mode: syscall.S_IFREG}))(t).Ino, 1)

	h := newHandler(v, nil, &pending{})
	in := fuse.InHeader{Unique: 2, NodeId: uint64(volume.Root)}
	h.pending.add(must(binary.Append(nil, binary.NativeEndian, in))(t))
	h.pending.giveUp(in.Unique)
	h.Lookup(nil, &in, "f", &fuse.EntryOut{})
	h.ReadDirPlus(nil, &fuse.ReadIn{InHeader: in}, fuse.NewDirEntryList(make([]byte, 4096), 0))
	equal(t, "the answer to a removal", h.Unlink(nil, &in, "f"), fuse.EINTR)
	equal(t, "the answer to a new name", h.Mkdir(nil, &fuse.MkdirIn{InHeader: in}, "d", &fuse.EntryOut{}), fuse.EINTR)

	check(t, v.Unlink(volume.Root, "f"))
	v.Reap()
	usage := must(v.Usage())(t)
	equal(t, "the count of inodes", usage.Inodes-usage.FreeInodes, 1)
}
