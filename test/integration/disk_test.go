package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/harness"
)

// A nodeDisk is a filesystem under one node, which can be unplugged and plugged in again.
type nodeDisk struct {
	t          testing.TB
	source     string // where its files are, plugged in or not
	mountPoint string
}

// plugDisk moves a node that is yet to be made onto a disk of its own.
func plugDisk(t testing.TB, v *harness.Volume, id int) *nodeDisk {
	t.Helper()
	d := &nodeDisk{t, v.Path("sources", fmt.Sprint(id)), v.Path("disks", fmt.Sprint(id))}
	harness.Check(t, errors.Join(os.MkdirAll(d.source, 0o755), os.MkdirAll(d.mountPoint, 0o755)))
	v.Nodes[id] = filepath.Join(d.mountPoint, "node")
	d.plug()
	t.Cleanup(d.unplug)
	return d
}

func (d *nodeDisk) node() string { return filepath.Join(d.source, "node") }

func (d *nodeDisk) plug() {
	d.t.Helper()
	harness.Check(d.t, unix.Mount(d.source, d.mountPoint, "", unix.MS_BIND, ""))
}

func (d *nodeDisk) unplug() { _ = unix.Unmount(d.mountPoint, unix.MNT_DETACH) } // it may be out already

// A diskBrake slows down, stops or fails a disk. As with a real one, a call that
// waits on it cannot be interrupted.
type diskBrake struct {
	fuse.RawFileSystem
	backing string // where its files are, past any fault
	delay   atomic.Int64
	stopped sync.RWMutex
	fault   atomic.Pointer[diskFault]
}

// A diskFault says which calls give EIO, and counts them.
type diskFault struct {
	listings, syncs bool
	entry           string // a name that can be listed, but neither examined nor opened
	failed          atomic.Int64
}

// addBrake serves a disk that is still empty through FUSE, with nothing cached.
func (d *nodeDisk) addBrake() *diskBrake {
	d.t.Helper()
	backing := d.source + ".backing"
	harness.Check(d.t, os.Mkdir(backing, 0o755))
	root, err := gofs.NewLoopbackRoot(backing)
	harness.Check(d.t, err)
	options := &gofs.Options{MountOptions: fuse.MountOptions{
		DirectMountStrict: true, DisableXAttrs: true, DisableReadDirPlus: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}}
	brake := &diskBrake{RawFileSystem: gofs.NewNodeFS(root, options), backing: backing}
	server, err := fuse.NewServer(brake, d.source, &options.MountOptions)
	harness.Check(d.t, err)
	go server.Serve()
	harness.Check(d.t, server.WaitMount())
	d.t.Cleanup(func() {
		d.unplug()
		harness.Check(d.t, unix.Unmount(d.source, unix.MNT_DETACH))
	})
	d.unplug()
	d.plug()
	return brake
}

func (b *diskBrake) slow(delay time.Duration) { b.delay.Store(int64(delay)) }

func (b *diskBrake) stop() (resume func()) {
	b.stopped.Lock()
	return sync.OnceFunc(b.stopped.Unlock)
}

func (b *diskBrake) wait() {
	b.stopped.RLock()
	defer b.stopped.RUnlock()
	time.Sleep(time.Duration(b.delay.Load()))
}

func (b *diskBrake) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := b.RawFileSystem.Open(cancel, in, out)
	out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	return status
}

func (b *diskBrake) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	b.wait()
	return b.RawFileSystem.Read(cancel, in, buf)
}

func (b *diskBrake) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	b.wait()
	if b.fails(func(f *diskFault) bool { return f.syncs }) {
		return fuse.EIO
	}
	return b.RawFileSystem.Fsync(cancel, in)
}

func (b *diskBrake) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if b.fails(func(f *diskFault) bool { return f.entry == name }) {
		return fuse.EIO
	}
	return b.RawFileSystem.Lookup(cancel, in, name, out)
}

func (b *diskBrake) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if b.fails(func(f *diskFault) bool { return f.listings }) {
		return fuse.EIO
	}
	return b.RawFileSystem.ReadDir(cancel, in, out)
}

func (b *diskBrake) fails(covers func(*diskFault) bool) bool {
	f := b.fault.Load()
	if f == nil || !covers(f) {
		return false
	}
	f.failed.Add(1)
	return true
}

// Flush is refused once and for all, since closing a file on a disk asks nothing of it.
func (b *diskBrake) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }
