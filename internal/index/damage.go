package index

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/rs/zerolog"
)

// ErrDamaged says that the index has to be rebuilt.
var ErrDamaged = errors.New("the index is damaged")

// errPebble stands in for Pebble's own errors, which may quote keys.
var errPebble = errors.New("its database reports an error")

// damage records the failures to read a database, whichever goroutine met them.
type damage struct {
	first  atomic.Pointer[error]
	faults atomic.Uint64
}

// raise returns an error that matches ErrDamaged.
func (d *damage) raise(cause error) error {
	// The cause is not wrapped, or a table's ENOENT would pass for a user's file's.
	err := fmt.Errorf("%w: %s", ErrDamaged, cause.Error())
	d.first.CompareAndSwap(nil, &err)
	d.faults.Add(1)
	return d.err()
}

func (d *damage) err() error {
	if err := d.first.Load(); err != nil {
		return *err
	}
	return nil
}

// since returns an error if there has been a failure since the count was taken.
func (d *damage) since(count uint64) error {
	if d.faults.Load() == count {
		return nil
	}
	return d.err()
}

// events replaces Pebble's default, which exits on corruption.
func (d *database) events() *pebble.EventListener {
	return &pebble.EventListener{
		DataCorruption:  func(pebble.DataCorruptionInfo) { _ = d.files.damage.raise(errPebble) },
		BackgroundError: func(err error) { d.compactor.fail(d.classify(err)) },
	}
}

// classify turns an error of Pebble's into a failure to write, or else into damage.
func (d *database) classify(err error) error {
	if failed, ok := errors.AsType[writeError](err); ok {
		return failed
	}
	return d.files.damage.raise(errPebble)
}

// pebbleLog takes Pebble's log lines without their arguments, which may be keys.
type pebbleLog struct {
	log    zerolog.Logger
	damage *damage
}

func (pebbleLog) Infof(string, ...any) {}

func (l pebbleLog) Errorf(format string, _ ...any) {
	l.log.Debug().Str("line", strings.TrimSpace(format)).Msg("pebble reports an error")
}

// Fatalf is left with broken invariants only, since the manifest is in memory.
func (l pebbleLog) Fatalf(format string, _ ...any) {
	_ = l.damage.raise(fmt.Errorf("its database reports %q", strings.TrimSpace(format)))
}
