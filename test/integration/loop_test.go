package integration

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/test/harness"
)

// A loopDisk is a real filesystem in an image file.
type loopDisk struct {
	t          *testing.T
	v          *harness.Volume
	image, dir string
}

func newLoopDisk(t *testing.T, v *harness.Volume, kind string) *loopDisk {
	t.Helper()
	d := &loopDisk{t, v, v.Path("disk.img"), v.Path("disk")}
	v.Sh("mkdir disk; truncate -s 320M disk.img; mkfs." + kind + " -q disk.img >/dev/null")
	d.mount()
	t.Cleanup(func() { _ = unix.Unmount(d.dir, unix.MNT_DETACH) }) // it may be out already
	return d
}

func (d *loopDisk) mount() { d.v.Sh("mount -o loop " + d.image + " disk") }

// device returns the disk's loop device, and fails the test if it is on any other.
func (d *loopDisk) device() string {
	d.t.Helper()
	device := strings.TrimSpace(d.v.Sh("findmnt -no SOURCE -M disk"))
	if !strings.HasPrefix(device, "/dev/loop") || strings.TrimSpace(d.v.Sh("losetup -nO BACK-FILE "+device)) != d.image {
		d.t.Fatalf("%q is not our loop device", device)
	}
	return device
}

// unmount waits for lrcfs to let go of the disk.
func (d *loopDisk) unmount() {
	d.v.Await("the disk can be unmounted", func() bool { return unix.Unmount(d.dir, 0) == nil })
}

// renumber brings the same filesystem back on another device.
func (d *loopDisk) renumber() {
	d.t.Helper()
	held, err := os.Open(d.device())
	harness.Check(d.t, err)
	defer held.Close()
	d.unmount()
	d.v.Sh("cp --sparse=always " + d.image + " " + d.image + ".back")
	d.image += ".back"
	d.mount()
}

// onLoopDisk prepares a volume of four nodes, with node 1 on a disk of its own.
func onLoopDisk(t *testing.T, kind string) (*harness.Volume, *loopDisk) {
	t.Helper()
	t.Parallel()
	v := harness.Prepare(t, harness.Options{Nodes: 4, Plain: true, Deadline: time.Minute})
	d := newLoopDisk(t, v, kind)
	v.Nodes[1] = v.Path("disk", "node")
	return v, d
}

func TestDiskThatDropsOutIsLetGoOf(t *testing.T) {
	for _, kind := range []string{"xfs", "ext4"} {
		t.Run(kind, func(t *testing.T) {
			v, d := onLoopDisk(t, kind)
			fillNodes(t, v)
			d.device()
			v.Sh("xfs_io -x -c shutdown disk") // ext4 takes the same request
			awaitServerLine(v, "node 1 is offline")
			d.renumber()
			harness.Check(t, harness.WriteRandom(v.At("later"), 3, 1000))
			v.AwaitHealth()
			v.CleanScrub()
		})
	}
}

func TestDiskThatTurnsReadOnlyIsNamedAndLetGoOf(t *testing.T) {
	v, d := onLoopDisk(t, "ext4")
	fillNodes(t, v)
	v.Sh("mount -o remount,errors=remount-ro disk; echo test > /sys/fs/ext4/" + filepath.Base(d.device()) + "/trigger_fs_error")
	awaitOffline(v, 1, "")
	harness.Check(t, harness.WriteRandom(v.At("later"), 3, 1000))
	d.renumber()
	v.AwaitHealth()
}

func TestDeletedNodeIsKnownByItsFilesystemAndNotItsDevice(t *testing.T) {
	for _, kind := range []string{"xfs", "ext4", "btrfs"} {
		t.Run(kind, func(t *testing.T) {
			v, d := onLoopDisk(t, kind)
			v.Init()
			d.renumber()
			v.DeleteNodes(1)
			v.Expect(0, "Rebuilt", "repair", v.Config)

			// Another filesystem on the very same device.
			device := d.device()
			held, err := os.Open(device)
			harness.Check(t, err)
			defer held.Close()
			d.unmount()
			v.Sh(fmt.Sprintf("wipefs -aq %[1]s; mkfs.%[2]s -q %[1]s >/dev/null; mount %[1]s disk", device, kind))
			v.Expect(1, "its disk is not mounted", "repair", v.Config)
		})
	}
}

func TestFingerprintOfReleaseOneCarriesOver(t *testing.T) {
	v, d := onLoopDisk(t, "xfs")
	v.Init()
	var sfs unix.Statfs_t
	harness.Check(t, unix.Statfs(d.dir, &sfs))
	old := fnv.New64a()
	for _, field := range []uint32{0, uint32(sfs.Type), uint32(sfs.Fsid.Val[0]), uint32(sfs.Fsid.Val[1])} {
		old.Write(binary.BigEndian.AppendUint32(nil, field))
	}
	old.Write([]byte(d.dir))
	for _, dir := range v.Nodes {
		path := filepath.Join(dir, format.IdentityName)
		b, err := os.ReadFile(path)
		harness.Check(t, err)
		id, err := format.ParseIdentity(b)
		harness.Check(t, err)
		id.Peers[1].Filesystem = old.Sum64()
		harness.Check(t, os.WriteFile(path, id.Bytes(), 0o600))
	}
	v.DeleteNodes(1)
	v.Expect(0, "Rebuilt", "repair", v.Config)
}

func TestSubvolumesAreOneDisk(t *testing.T) {
	v, _ := onLoopDisk(t, "btrfs")
	for i := range v.Nodes {
		v.Nodes[i] = v.Path("disk", fmt.Sprint(i))
		v.Sh("btrfs -q subvolume create " + v.Nodes[i])
	}
	v.WriteConfig(v.Config, v.Nodes)
	v.Expect(0, "4 nodes share one disk", "init", v.Config)
	if free := v.Status().FreeBytes; free > 160<<20 {
		t.Errorf("%d MiB are free, on 320 MiB of which half is usable", free>>20)
	}
	v.Sh("btrfs -q subvolume delete disk/2")
	v.Expect(0, "Rebuilt", "repair", v.Config)
}

func TestScrubFindsWhatThePageCacheHides(t *testing.T) {
	v, d := onLoopDisk(t, "ext4")
	want := fillNodes(t, v)
	d.device()
	v.Sh(`sync -f disk; file=$(ls -S disk/node/*.data | head -1); cat $file >/dev/null
		block=$(filefrag -b4096 -e $file | awk '$1 == "0:" {print $4 + 0}')
		dd if=/dev/urandom of=disk.img bs=4096 seek=$((block + 2)) count=4 conv=notrunc status=none`)
	if r, code := harness.JSON[service.ScrubResult](v, "scrub", v.Config); code != 0 || r.DamagedBlocks == 0 {
		t.Fatalf("exit %d, %+v", code, r)
	}
	v.CleanScrub()
	want.Verify(t, v.Mnt)
}
