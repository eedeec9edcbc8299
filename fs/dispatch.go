package fs

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/buffer"
)

const (
	// A kind of request that usually takes less than quick is not worth a thread.
	quick = 80 * time.Microsecond
	// Nor is one that takes less than brief, once loneAfter in a row have met no other.
	// Gain: 40% on random reads from a fast disk.
	brief     = time.Millisecond
	loneAfter = 8
	// patience is how long an exception holds up the others, at least; at most twice that.
	patience = 2 * time.Millisecond

	// smallRequest is the most that is copied out of the buffer that receives.
	smallRequest = 16 << 10
	// largeRequest is the size from which reads and writes are timed apart.
	largeRequest = 64 << 10
	// smallReply has room for an extended attribute, and any reply but data and listings.
	smallReply = 128 << 10
	// replyAt puts the data of a reply, not its header, on a cache line.
	replyAt = 64 - replyHeaderSize
)

// The parts of a request that are needed before go-fuse parses it.
const (
	opLookup, opGetAttr, opSetAttr, opReadLink, opMkdir, opUnlink, opRmdir, opRename = 1, 3, 4, 5, 9, 10, 11, 12
	opOpen, opRead, opWrite, opGetXattr, opFlush, opReadDir, opCreate                = 14, 15, 16, 22, 25, 28, 35
	opInterrupt, opDestroy, opReadDirPlus, opSyncfs                                  = 36, 38, 44, 50

	opcodeAt, uniqueAt, callerAt, interruptedAt, offersAt, readSizeAt = 4, 8, 32, 40, 52, 56
)

// A dispatcher takes the place of go-fuse's loop, in which several threads sleep
// on the device and take turns. Here one goroutine listens, and answers quick
// requests itself. Before a slow one, or during one that proves slow, another
// goroutine takes over the listening.
type dispatcher struct {
	device   *device
	protocol *fuse.ProtocolServer
	sync     func() error // for the two requests that go-fuse does not pass on
	log      zerolog.Logger
	running  sync.WaitGroup
	pending  pending

	// These belong to whoever listens.
	inbox *[]byte
	count uint64
	alone int // the latest requests that neither had to queue nor met another

	usual     [64][2]atomic.Int64 // how long requests take, by opcode, small and large
	answering atomic.Uint64       // the number of the request that the listener is busy with, or 0
	watched   atomic.Bool
}

var inboxes = sync.Pool{New: func() any { return new(make([]byte, maxRequest+4096)) }}

// greet answers the kernel's opening request, after which the mount is ready.
func (d *dispatcher) greet() error {
	d.inbox = inboxes.Get().(*[]byte)
	n, _, err := d.device.receive(*d.inbox, false)
	if err == nil {
		d.device.offers = binary.NativeEndian.Uint32((*d.inbox)[offersAt:])
		d.answer((*d.inbox)[:n])
	}
	return err
}

// serve returns when the mount is gone and every request has been answered.
func (d *dispatcher) serve() {
	d.running.Go(d.listen)
	d.running.Wait()
	_ = d.device.file.Close() // nothing is buffered
}

func (d *dispatcher) listen() {
	small := make([]byte, 0, 256)
	for answered := false; ; answered = true {
		if d.inbox == nil {
			d.inbox = inboxes.Get().(*[]byte)
		}
		n, queued, err := d.device.receive(*d.inbox, answered)
		if err != nil {
			if !errors.Is(err, unix.ENODEV) {
				d.log.Error().Err(err).Msg("the kernel's requests can no longer be read")
			}
			return
		}
		request, kept := (*d.inbox)[:n], d.inbox
		if n <= smallRequest {
			small = append(small[:0], request...)
			request, kept = small, nil
		} else {
			d.inbox = nil
		}
		listening := d.dispatch(request, queued)
		if kept != nil {
			inboxes.Put(kept)
		}
		if !listening {
			return
		}
	}
}

// dispatch answers a request, and reports whether the caller still listens.
func (d *dispatcher) dispatch(request []byte, queued bool) (listening bool) {
	if opcode(request) == opInterrupt {
		d.watchCaller(binary.NativeEndian.Uint64(request[interruptedAt:]), firstLookAfter)
		return true
	}
	others := d.pending.add(request) // before another listener can read its interrupt
	d.alone++
	if queued || others > 0 {
		d.alone = 0
	}
	usual := &d.usual[opcode(request)%uint32(len(d.usual))][min(max(len(request), wanted(request))/largeRequest, 1)]
	d.count++
	number := d.count
	expected := time.Duration(usual.Load())
	if expected < quick || expected < brief && d.alone >= loneAfter {
		d.answering.Store(number)
		d.watch()
	} else {
		d.running.Go(d.listen)
	}
	took := d.answer(request)
	// One long stall is no reason to treat the next hundred requests as slow.
	usual.Add(int64(min(took, 4*max(expected, quick), 4*brief)-expected) / 8)
	return d.answering.CompareAndSwap(number, 0)
}

// answer returns the time that the volume took.
func (d *dispatcher) answer(request []byte) time.Duration {
	buf := buffer.Get(replyAt + replyHeaderSize + max(wanted(request), smallReply))
	defer buf.Release()
	reply := buf.B[replyAt:]
	start := time.Now()
	n := d.handle(request, reply)
	took := time.Since(start)
	awaited := d.pending.remove(unique(request))
	if n > 0 && awaited {
		op := opcode(request)
		if err := d.device.send(reply[:n], quickReply(op)); err != nil {
			d.log.Error().Err(err).Uint32("opcode", op).Msg("the kernel refused a reply")
		}
	}
	return took
}

// handle returns the size of the reply, which is 0 if the request takes none.
func (d *dispatcher) handle(request, reply []byte) int {
	if op := opcode(request); op == opSyncfs || op == opDestroy {
		return copy(reply, message(unique(request), status(d.sync()), 0))
	}
	n, status := d.protocol.HandleRequest([][]byte{request}, [][]byte{reply})
	if !status.Ok() {
		return copy(reply, message(unique(request), status, 0))
	}
	return n
}

// quickReply reports whether the kernel is known to take the reply to a request at
// once. With that to a release, for one, it may free a file's cached pages first,
// which takes 0.2 s for a GiB.
func quickReply(op uint32) bool {
	switch op {
	case opLookup, opGetAttr, opSetAttr, opReadLink, opMkdir, opUnlink, opRmdir, opRename,
		opOpen, opRead, opWrite, opGetXattr, opFlush, opReadDir, opCreate, opReadDirPlus:
		return true
	}
	return false
}

func opcode(request []byte) uint32 { return binary.NativeEndian.Uint32(request[opcodeAt:]) }

func unique(request []byte) uint64 { return binary.NativeEndian.Uint64(request[uniqueAt:]) }

// wanted returns how many bytes a read or a listing asks for.
func wanted(request []byte) int {
	switch opcode(request) {
	case opRead, opReadDir, opReadDirPlus:
		return int(binary.NativeEndian.Uint32(request[readSizeAt:]))
	}
	return 0
}

// watch has the listener relieved if it stays busy with one request. It sets a
// timer once in a while, not for each request, and none on an idle mount.
func (d *dispatcher) watch() {
	if d.watched.Swap(true) {
		return
	}
	number := d.answering.Load()
	d.running.Add(1)
	time.AfterFunc(patience, func() {
		defer d.running.Done()
		stuck := number != 0 && d.answering.CompareAndSwap(number, 0)
		d.watched.Store(false)
		if stuck {
			d.listen()
		} else if d.answering.Load() != 0 {
			d.watch()
		}
	})
}
