package nodetest

import (
	"errors"
	"io/fs"
	"syscall"
)

var (
	errSealed   = errors.New("an object can be synced only once")
	errCutShort = errors.New("cut short while being written")
)

// A writer is guarded by its node's lock.
type writer struct {
	node     *Mem
	name     string
	file     *file
	object   bool // the file is not on the node until it is synced
	replaces bool // it then takes the place of any other
	written  int
	named    bool  // the directory entry is durable
	dead     error // why nothing more can be done
}

func (w *writer) Write(p []byte) error {
	return w.node.run(OpWrite, w.name, func() error {
		if w.dead != nil {
			return w.dead
		}
		if int64(len(p)) > w.node.free() {
			return syscall.ENOSPC
		}
		w.file.data = append(w.file.data, p...)
		w.written += len(p)
		return nil
	})
}

func (w *writer) Sync() error {
	err := w.node.run(OpSync, w.name, w.sync)
	if errors.Is(err, syscall.EIO) {
		w.node.locked(w.loseUnsynced)
	}
	if err != nil {
		w.kill(err)
	}
	return err
}

// loseUnsynced leaves the disk with a file of the full length, which ends in zeros.
func (w *writer) loseUnsynced() {
	if f := w.file; w.dead == nil {
		f.disk = make([]byte, len(f.data))
		copy(f.disk, f.data[:f.synced])
	}
}

func (w *writer) sync() error {
	linked := w.node.files[w.name]
	switch {
	case w.dead != nil:
		return w.dead
	case w.object && linked != nil && !w.replaces:
		return fs.ErrExist
	case w.object:
		w.dead = errSealed
		return w.node.store(w.name, w.file.data)
	case linked != w.file:
		return fs.ErrNotExist
	case len(w.file.data) < w.written:
		return errCutShort
	}
	w.file.synced = len(w.file.data)
	if !w.named {
		clear(w.node.former)
		w.named = true
	}
	return nil
}

func (w *writer) Close() error {
	w.kill(fs.ErrClosed)
	return nil
}

func (w *writer) kill(why error) {
	w.node.mu.Lock()
	defer w.node.mu.Unlock()
	if w.dead == nil {
		w.dead = why
	}
}
