package integration

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/test/harness"
)

// Each node lists so many files of others before its own, a page at a time.
const (
	strangePages = 1000
	pageOfNames  = 1000
	pageTakes    = 250 * time.Millisecond
)

var listToTheEnd = flag.Bool("list-to-the-end", false, "wait for the slow listings, which takes minutes")

func slowOptions() harness.Options {
	if *listToTheEnd {
		return harness.Options{Plain: true, Nodes: 3, Deadline: 30 * time.Minute}
	}
	return harness.Options{Plain: true, Nodes: 3, Deadline: 2 * time.Minute}
}

func stranger(i int) string { return fmt.Sprintf("0-%07d", i) }

// mountsBeforeItIsListed is given the count of the last page that any listing has reached.
func mountsBeforeItIsListed(t *testing.T, v *harness.Volume, tree harness.Tree, reached *atomic.Int64) {
	v.Mount()
	tree.Verify(t, v.Mnt)
	v.Sh("echo more >mnt/more; sync mnt/more; rm mnt/more")
	v.Await("a listing outlasts node_timeout", func() bool { return reached.Load() > int64(4*time.Second/pageTakes) })
	if status := v.Status(); !status.Listing || status.State != "healthy" {
		t.Errorf("at page %d the status is %+v", reached.Load(), status)
	}
	if *listToTheEnd {
		v.Await("the listings have ended", func() bool { return !v.Status().Listing })
		v.AwaitHealth()
	}
	v.Unmount()
}

func slowVolume(t *testing.T, v *harness.Volume) harness.Tree {
	v.Init(`"node_timeout": "3s"`)
	v.Mount()
	tree := harness.Fill(t, v.Mnt, 1, 5)
	v.Unmount()
	return tree
}

func TestS3VolumeMountsFromAStoreThatListsSlowly(t *testing.T) {
	t.Parallel()
	v := s3Prepare(t, slowOptions())
	tree := slowVolume(t, v.Volume)
	var reached atomic.Int64
	v.store.Inject(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		query := r.URL.Query()
		token, ours := strings.CutPrefix(query.Get("continuation-token"), "page")
		page, _ := strconv.Atoi(token)
		if !query.Has("list-type") || query.Get("start-after") != "" || query.Get("max-keys") != "1000" || token != "" && !ours {
			store.ServeHTTP(w, r)
			return
		}
		reached.Store(max(reached.Load(), int64(page)))
		clock.Sleep(r.Context(), pageTakes)
		if page == strangePages {
			query.Del("continuation-token")
			r.URL.RawQuery = query.Encode()
			store.ServeHTTP(w, r)
			return
		}
		var b strings.Builder
		for i := range pageOfNames {
			fmt.Fprintf(&b, "<Contents><Key>%s%s</Key><Size>1</Size></Contents>", query.Get("prefix"), stranger(page*pageOfNames+i))
		}
		fmt.Fprintf(w, "<ListBucketResult><Name>%s</Name><IsTruncated>true</IsTruncated>"+
			"<NextContinuationToken>page%d</NextContinuationToken>%s</ListBucketResult>", v.store.Bucket, page+1, &b)
	})
	mountsBeforeItIsListed(t, v.Volume, tree, &reached)
	v.Mount()
	v.Kill()
	mountsBeforeItIsListed(t, v.Volume, tree, &reached)
}

func TestVolumeMountsFromDirectoriesThatListSlowly(t *testing.T) {
	t.Parallel()
	v := harness.Prepare(t, slowOptions())
	harness.Check(t, errors.Join(os.Mkdir(v.Path("disk"), 0o755), os.Mkdir(v.Path("nodes"), 0o755)))
	disk := &slowDisk{LoopbackRoot: fs.LoopbackRoot{Path: v.Path("disk")}}
	disk.RootNode = disk.node()
	server, err := fs.Mount(v.Path("nodes"), disk.RootNode, &fs.Options{MountOptions: fuse.MountOptions{DirectMountStrict: true, DisableReadDirPlus: true}})
	harness.Check(t, err)
	t.Cleanup(func() { _ = syscall.Unmount(v.Path("nodes"), syscall.MNT_DETACH|syscall.MNT_FORCE); server.Wait() })
	tree := slowVolume(t, v)
	disk.slow.Store(true)
	mountsBeforeItIsListed(t, v, tree, &disk.reached)
}

// A slowDisk passes calls on to a directory, and adds strangers to each listing.
type slowDisk struct {
	fs.LoopbackRoot
	slow    atomic.Bool
	reached atomic.Int64
}

type slowNode struct {
	*fs.LoopbackNode
	disk *slowDisk
}

func (d *slowDisk) node() *slowNode { return &slowNode{&fs.LoopbackNode{RootData: &d.LoopbackRoot}, d} }

func (n *slowNode) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	if real, ok := child.(*fs.LoopbackNode); ok {
		return &slowNode{real, n.disk}
	}
	return child
}

func (n *slowNode) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	if strings.HasPrefix(name, "0-") {
		return n.NewInode(ctx, &fs.MemRegularFile{}, fs.StableAttr{Ino: 1 << 40}), 0
	}
	return n.LoopbackNode.Lookup(ctx, name, out)
}

func (n *slowNode) OpendirHandle(ctx context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	real, fuseFlags, errno := n.LoopbackNode.OpendirHandle(ctx, flags)
	if errno != 0 || !n.disk.slow.Load() {
		return real, fuseFlags, errno
	}
	return &slowListing{realDirectory: real.(realDirectory), disk: n.disk}, fuseFlags, 0
}

type realDirectory interface {
	fs.FileReaddirenter
	fs.FileReleasedirer
	fs.FileFsyncdirer
}

type slowListing struct {
	realDirectory
	disk *slowDisk
	next int
}

func (l *slowListing) Readdirent(ctx context.Context) (*fuse.DirEntry, syscall.Errno) {
	l.next++
	if l.next > strangePages*pageOfNames {
		entry, errno := l.realDirectory.Readdirent(ctx)
		if entry != nil {
			entry.Off = uint64(l.next)
		}
		return entry, errno
	}
	if l.next%pageOfNames == 0 {
		l.disk.reached.Store(max(l.disk.reached.Load(), int64(l.next/pageOfNames)))
		time.Sleep(pageTakes)
	}
	return &fuse.DirEntry{Name: stranger(l.next), Mode: syscall.S_IFREG, Ino: 1 << 40, Off: uint64(l.next)}, 0
}
