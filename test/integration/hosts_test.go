package integration

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/await"
	"github.com/lrcfs/lrcfs/test/harness"
)

// networkView shows a directory at a second path, as a network filesystem would
// on another host. Locks on directories stay on that host, and those on files
// reach the server only if locks is set.
func networkView(t *testing.T, source, at string, locks bool) {
	t.Helper()
	harness.Check(t, errors.Join(os.MkdirAll(source, 0o755), os.MkdirAll(at, 0o755)))
	root, err := gofs.NewLoopbackRoot(source)
	harness.Check(t, err)
	_, err = gofs.Mount(at, root, &gofs.Options{MountOptions: fuse.MountOptions{
		DirectMountStrict: true, DisableXAttrs: true, EnableLocks: locks, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}})
	harness.Check(t, err)
	t.Cleanup(func() { harness.Check(t, unix.Unmount(at, unix.MNT_DETACH)) })
}

// twoHosts returns two volumes on the same nodes, of which the first is mounted.
func twoHosts(t *testing.T, locks bool) (first, second *harness.Volume) {
	t.Helper()
	t.Parallel()
	options := harness.Options{Nodes: 4, Deadline: time.Minute}
	first, second = harness.Prepare(t, options), harness.Prepare(t, options)
	for _, v := range []*harness.Volume{first, second} {
		networkView(t, first.Path("server"), v.Path("nodes"), locks)
	}
	first.Init()
	first.Mount()
	second.WriteConfig(second.Config, second.Nodes)
	return first, second
}

func TestSecondHostIsLockedOut(t *testing.T) {
	first, second := twoHosts(t, true)
	second.Expect(1, "in use", "mount", "-f", second.Config, second.Mnt)
	harness.Check(t, harness.WriteRandom(first.At("file"), 1, 1000))
	want := harness.Scan(t, first.Mnt)
	first.Unmount()
	second.Mount()
	want.Verify(t, second.Mnt)
}

func TestNoSyncedFileIsLostWhereLocksFail(t *testing.T) {
	first, second := twoHosts(t, false)
	synced := make(chan []string)
	go func() { // until the second host takes over
		var names []string
		for harness.WriteRandom(first.At(fmt.Sprint(len(names))), 1, 1000) == nil {
			names = append(names, fmt.Sprint(len(names)))
		}
		synced <- names
	}()
	for { // it gives up if the first host commits while it is starting
		err := second.TryMount()
		if err == nil {
			break
		}
		if !strings.Contains(err.Error(), "has begun to write") {
			t.Fatal(err)
		}
	}
	names := await.Receive(t, synced)
	first.Expect(1, "has begun to write", "status", first.Config)
	first.Kill()
	harness.Check(t, harness.WriteRandom(second.At("second"), 2, 1000))
	second.Unmount()
	first.Mount()
	for _, name := range append(names, "second") {
		if content, err := os.ReadFile(first.At(name)); err != nil || len(content) != 1000 {
			t.Errorf("%s was synced, and reads as %d bytes, %v", name, len(content), err)
		}
	}
}

func TestForkIsRefusedUntilAHistoryIsChosen(t *testing.T) {
	t.Parallel()
	v := harness.New(t, harness.Options{Nodes: 4, Plain: true})
	v.Unmount()
	v.Sh(`cp -a nodes copy; lrcfs recover copy.json copy/*
		lrcfs mount vol.json mnt; echo 1 > mnt/here; lrcfs unmount mnt
		lrcfs mount copy.json mnt; echo 2 > mnt/there; lrcfs unmount mnt
		cp -au copy/* nodes`)
	before := nodeListing(v, "nodes")
	for _, command := range []string{
		"mount -f vol.json mnt", "mount -f vol.json mnt --accept-rollback", "status vol.json", "compact vol.json", "scrub vol.json", "repair vol.json",
	} {
		v.Expect(1, "--salvage --history N", strings.Fields(command)...)
	}
	v.Expect(2, "add --salvage", "mount", v.Config, v.Mnt, "--history", "1")
	v.Expect(1, "there is no history 3", "mount", "-f", v.Config, v.Mnt, "--salvage", "--history", "3")
	for flags, want := range map[string]string{"": "there\n", "--history 1": "there\n", "--history 2": "here\n"} {
		v.Mount(append(strings.Fields(flags), "--salvage")...)
		expectSameText(t, "what is salvaged with "+flags, v.Sh("ls mnt"), want)
		v.Unmount()
	}
	expectSameText(t, "the nodes", nodeListing(v, "nodes"), before)

	v.Mount("--accept-rollback", "--history", "2")
	v.Remount()
	expectSameText(t, "what is kept", v.Sh("cat mnt/*"), "1\n")
	v.CleanScrub()
}
