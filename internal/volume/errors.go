package volume

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// refusal is an errno that is meant for the caller. The type tells it from an
// errno out of the storage beneath: a segment that is missing from a node must
// not look like a file that is missing from the volume.
type refusal syscall.Errno

func (r refusal) Error() string { return syscall.Errno(r).Error() }

var errUnformatted = errors.New("the volume has no root directory, so its creation did not finish; empty its nodes and run init again")

// malformed reports a stored record that breaks the format.
func malformed(what string) error {
	return fmt.Errorf("%w: %s", wire.ErrMalformed, what)
}

// errno turns err into what the caller of op should see.
func (v *Volume) errno(op string, ino Ino, err error) error {
	if err == nil {
		return nil
	}
	if r, ok := errors.AsType[refusal](err); ok {
		return syscall.Errno(r)
	}
	switch {
	case errors.Is(err, syscall.ENOSPC):
		return syscall.ENOSPC
	case errors.Is(err, syscall.EROFS):
		return syscall.EROFS
	case errors.Is(err, ledger.ErrNoSnapshot):
		return syscall.ESTALE
	case errors.Is(err, ledger.ErrDeleted):
		_ = v.ioError(op, ino, err) // for the log
		return syscall.ESTALE
	}
	return v.ioError(op, ino, err)
}

// ioError logs the cause of an EIO, by inode number because names are secret.
func (v *Volume) ioError(op string, ino Ino, err error) error {
	v.log.Error().Err(err).Str("op", op).Uint64("inode", uint64(ino)).Msg("file operation failed")
	return syscall.EIO
}
