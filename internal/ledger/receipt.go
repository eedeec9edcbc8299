package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	receiptName = "acknowledged"
	receiptSize = len(format.VolumeID{}) + format.FrameSize + crc32.Size
)

// A receipt is a file beside the index that names the last acknowledged commit.
// It lets a mount notice that all the nodes have gone back in time. Losing it
// only loses that guard, so it is not synced and its errors are passed over.
type receipt struct {
	path   string // empty if there is no index directory
	volume format.VolumeID
	file   *os.File
}

func newReceipt(dir string, volume format.VolumeID) *receipt {
	if dir == "" {
		return &receipt{}
	}
	return &receipt{path: filepath.Join(dir, receiptName), volume: volume}
}

func (r *receipt) read() format.Frame {
	f, _ := os.Open(r.path) // a nil file only fails
	defer f.Close()
	b, _ := io.ReadAll(io.LimitReader(f, int64(receiptSize)))
	return r.parse(b)
}

// parse returns zero for anything but a receipt of this volume.
func (r *receipt) parse(b []byte) format.Frame {
	in := wire.NewReader(b)
	in.Bytes(len(r.volume))
	if f := format.ReadFrame(in); bytes.Equal(b, r.encode(f)) {
		return f
	}
	return format.Frame{}
}

func (r *receipt) encode(f format.Frame) []byte {
	b := f.Append(r.volume[:len(r.volume):len(r.volume)])
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func (r *receipt) write(commit format.Header) {
	if r.file == nil && r.path != "" {
		r.file = r.open()
	}
	_, _ = r.file.WriteAt(r.encode(commit.Frame), 0) // a nil file only fails
}

func (r *receipt) open() *os.File {
	f, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o644)
	if errors.Is(err, fs.ErrPermission) && os.Remove(r.path) == nil { // root made it
		f, _ = os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o644)
	}
	return f
}

func (r *receipt) close() { _ = r.file.Close() }
