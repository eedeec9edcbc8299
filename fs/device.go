package fs

import (
	"encoding/binary"
	"errors"
	"os"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/spin"
)

const (
	// A program that makes one call after another is back within spinFor. Waking
	// a thread for each of its requests would take longer than answering them.
	// Gain: 19 to 22% on random reads and on reading a tree.
	spinFor = 60 * time.Microsecond

	replyHeaderSize = 16
)

// A device is the kernel's end of a mount. One goroutine at a time receives.
type device struct {
	file *os.File // for notices and early replies, which may come after the close
	fd   int

	offers uint32 // the capabilities in the kernel's greeting
	spin   spin.Gauge
}

func openDevice(fd int) (*device, error) {
	// In this order Go's poller leaves it alone, and is not woken by each request.
	d := &device{file: os.NewFile(uintptr(fd), "/dev/fuse"), fd: fd}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, d.file.Close())
	}
	return d, nil
}

// receive waits for a request. If one is likely soon, it does so awake. queued
// reports that the request was there already.
func (d *device) receive(buf []byte, likely bool) (size int, queued bool, err error) {
	var until time.Time
	if likely && d.spin.Worth() {
		until = time.Now().Add(spinFor)
	}
	queued = true
	for spun := false; ; spun, queued = !until.IsZero(), false {
		// A call that never waits is kept from Go's scheduler, which would wake
		// other threads to take over from it. Gain, with send: 8% on random reads.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(d.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
		switch {
		case n == 0:
			return 0, false, unix.ENODEV
		case errno == 0:
			if spun {
				d.spin.Paid()
			}
			return int(n), queued, nil
		case errno == unix.EINTR, errno == unix.ENOENT: // withdrawn by its caller
			continue
		case errno != unix.EAGAIN:
			return 0, false, errno
		case time.Now().Before(until):
			continue
		case spun:
			d.spin.Wasted()
			until = time.Time{}
		}
		if _, err := unix.Poll([]unix.PollFd{{Fd: int32(d.fd), Events: unix.POLLIN}}, -1); err != nil && !errors.Is(err, unix.EINTR) {
			return 0, false, err
		}
	}
}

// send keeps a quick call from Go's scheduler. A slow one would hold up a garbage
// collection, and that every goroutine.
func (d *device) send(reply []byte, quick bool) error {
	for {
		var errno unix.Errno
		if !quick {
			_, _, errno = unix.Syscall(unix.SYS_WRITE, uintptr(d.fd), uintptr(unsafe.Pointer(&reply[0])), uintptr(len(reply)))
		} else {
			_, _, errno = unix.RawSyscall(unix.SYS_WRITE, uintptr(d.fd), uintptr(unsafe.Pointer(&reply[0])), uintptr(len(reply)))
		}
		switch errno {
		case unix.EINTR:
		case 0, unix.ENOENT, unix.ENODEV: // sent, or nobody waits for it any more
			return nil
		default:
			return errno
		}
	}
}

// message starts a reply, or with no request ID a notice, of size more bytes.
func message(request uint64, status fuse.Status, size int) []byte {
	b := binary.NativeEndian.AppendUint32(nil, uint32(replyHeaderSize+size))
	return binary.NativeEndian.AppendUint64(binary.NativeEndian.AppendUint32(b, uint32(-status)), request)
}

// refuse replies with an error. It fails only if nobody waits for that any more.
func (d *device) refuse(request uint64, errno unix.Errno) {
	_, _ = d.file.Write(message(request, fuse.Status(errno), 0))
}

// notify fails only if the kernel has nothing to drop, or the mount is gone.
func (d *device) notify(kind fuse.Status, body []byte) {
	_, _ = d.file.Write(append(message(0, kind, len(body)), body...))
}

// dropInode makes the kernel drop an inode's attributes, and its contents from
// an offset on, unless that is negative.
func (d *device) dropInode(ino uint64, from int64) {
	body, _ := binary.Append(nil, binary.NativeEndian, fuse.NotifyInvalInodeOut{Ino: ino, Off: from}) // its size is fixed
	d.notify(fuse.NOTIFY_INVAL_INODE, body)
}

// dropName makes the kernel look a name up again.
func (d *device) dropName(dir uint64, name string) {
	body, _ := binary.Append(nil, binary.NativeEndian, fuse.NotifyInvalEntryOut{Parent: dir, NameLen: uint32(len(name))})
	d.notify(fuse.NOTIFY_INVAL_ENTRY, append(append(body, name...), 0))
}
