package ledger

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const receiptName = "acknowledged"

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
	b, err := os.ReadFile(r.path)
	if err != nil {
		return format.Frame{}
	}
	in := wire.NewReader(b)
	in.Bytes(len(r.volume))
	if f := format.ReadFrame(in); string(b) == string(r.encode(f)) {
		return f
	}
	return format.Frame{}
}

func (r *receipt) encode(f format.Frame) []byte {
	b := f.Append(r.volume[:len(r.volume):len(r.volume)])
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func (r *receipt) write(commit format.Header) {
	if r.path == "" {
		return
	}
	if r.file == nil {
		var err error
		if r.file, err = os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o644); errors.Is(err, fs.ErrPermission) {
			_ = os.Remove(r.path) // root made it; the next commit makes our own
		}
	}
	if r.file != nil {
		_, _ = r.file.WriteAt(r.encode(commit.Frame), 0)
	}
}

func (r *receipt) close() {
	if r.file != nil {
		_ = r.file.Close()
	}
}
