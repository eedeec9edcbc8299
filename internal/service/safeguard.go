package service

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/repair"
)

// replaceMetadata replaces the metadata that a scrub or a repair could not read.
// A command on an unmounted volume has no background work to do that.
func (s *service) replaceMetadata(ctx context.Context) (replaced bool, err error) {
	if s.ledger == nil {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if replaced, err = s.ledger.Safeguard(ctx); err != nil {
		err = fmt.Errorf("writing the metadata anew: %w", err)
	}
	return replaced, err
}

// repairSafely runs a repair, and replaces the metadata that it could not read.
// That may be all that it failed on, so it then runs again.
func (s *service) repairSafely(ctx context.Context, run func(context.Context) (repair.Result, error)) (repair.Result, error) {
	first, failure := run(ctx)
	replaced, err := s.replaceMetadata(ctx)
	if !replaced {
		return first, errors.Join(failure, err)
	}
	second, failure := run(ctx)
	return repair.Result{
		ReadBytes: first.ReadBytes + second.ReadBytes, WrittenBytes: first.WrittenBytes + second.WrittenBytes,
		Helpers: slices.Compact(slices.Sorted(slices.Values(append(first.Helpers, second.Helpers...)))),
	}, errors.Join(failure, err, s.fleet.StoreStamps())
}
