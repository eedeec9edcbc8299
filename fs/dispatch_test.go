package fs

import (
	"encoding/binary"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/test/await"
)

// stalling answers at once, except for even inodes, which wait to be let go.
type stalling struct {
	fuse.RawFileSystem
	letGo chan struct{}
}

func (s stalling) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, _ *fuse.AttrOut) fuse.Status {
	if in.NodeId%2 == 0 {
		<-s.letGo
	}
	return fuse.OK
}

func TestStalledRequestsHoldUpNoOther(t *testing.T) {
	ends := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0))(t)
	kernel := ends[0]
	defer unix.Close(kernel)
	check(t, unix.SetsockoptTimeval(kernel, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 60}))
	files := stalling{fuse.NewDefaultRawFileSystem(), make(chan struct{})}
	d := &dispatcher{
		device: must(openDevice(ends[1]))(t), log: zerolog.Nop(),
		protocol: fuse.NewProtocolServer(files, fuseOptions(zerolog.Nop())),
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		d.serve()
	}()

	ask := func(id uint64) {
		const opGetAttr = 3
		in := fuse.GetAttrIn{InHeader: fuse.InHeader{Opcode: opGetAttr, Unique: id, NodeId: id}}
		must(unix.Write(kernel, must(binary.Append(nil, binary.NativeEndian, in))(t)))(t)
	}
	answered := func() uint64 {
		reply := make([]byte, 256)
		for {
			if _, err := unix.Read(kernel, reply); err != unix.EINTR { //nolint:errorlint // a bare errno
				check(t, err)
				return binary.NativeEndian.Uint64(reply[uniqueAt:])
			}
		}
	}
	const stalls = 20
	for id := uint64(2); id <= 2*stalls; id += 2 {
		ask(id)
		ask(id + 1)
		equal(t, "the request that was answered", answered(), id+1)
	}
	close(files.letGo)
	late := map[uint64]bool{}
	for range stalls {
		late[answered()] = true
	}
	equal(t, "late answers", len(late), stalls)
	check(t, unix.Shutdown(kernel, unix.SHUT_RDWR))
	await.Receive(t, ended)
}

// The kernel may free all the cached pages of a file before it returns from the
// reply to its release. A full socket stands in for that.
func TestSlowReplyToAReleaseHoldsUpNoCollection(t *testing.T) {
	ends := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0))(t)
	kernel, ours := ends[0], ends[1]
	defer unix.Close(kernel)
	defer unix.Close(ours)
	check(t, unix.SetsockoptTimeval(ours, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 30}))
	queued := 0
	for unix.Send(ours, []byte{0}, unix.MSG_DONTWAIT) == nil {
		queued++
	}
	d := &dispatcher{
		device: &device{fd: ours}, log: zerolog.Nop(),
		protocol: fuse.NewProtocolServer(fuse.NewDefaultRawFileSystem(), fuseOptions(zerolog.Nop())),
	}
	const opRelease = 18
	request := must(binary.Append(nil, binary.NativeEndian, fuse.ReleaseIn{InHeader: fuse.InHeader{Opcode: opRelease, Unique: 7}}))(t)
	thread, ended := make(chan int, 1), make(chan struct{})
	go func() {
		defer close(ended)
		runtime.LockOSThread() // for good, since its mask changes
		// Freeing pages is not cut short by the signal that preempts a goroutine.
		if err := unix.PthreadSigmask(unix.SIG_BLOCK, &unix.Sigset_t{Val: [16]uint64{1 << (unix.SIGURG - 1)}}, nil); err != nil {
			t.Error(err)
		}
		thread <- unix.Gettid()
		d.answer(request)
	}()

	call, writing := fmt.Sprintf("/proc/self/task/%d/syscall", await.Receive(t, thread)), fmt.Sprintf("%d %#x ", unix.SYS_WRITE, ours)
	await.Until(t, "the reply to block", func() bool { return strings.HasPrefix(string(must(os.ReadFile(call))(t)), writing) })
	runtime.GC() // if it waits for the reply, that is given up and never arrives
	reply := make([]byte, 256)
	for range queued {
		must(unix.Read(kernel, reply))(t)
	}
	await.Receive(t, ended)
	n, _, err := unix.Recvfrom(kernel, reply, unix.MSG_DONTWAIT)
	check(t, err)
	equal(t, "the size of the reply", n, replyHeaderSize)
	equal(t, "the request that was answered", binary.NativeEndian.Uint64(reply[uniqueAt:]), 7)
}
