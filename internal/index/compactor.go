package index

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// A compactor lets Pebble compact only when asked. Pebble's own scheduler
// retries a failed compaction at once and for ever, and wakes ten times a second
// on an idle volume.
type compactor struct {
	db      pebble.DBForCompaction
	failure atomic.Pointer[error]
}

// run returns when no compaction is due, or one has failed.
func (c *compactor) run() error {
	c.failure.Store(nil)
	done := make(grant, 1)
	for c.db.Schedule(done) {
		<-done
		if err := c.failure.Load(); err != nil {
			return *err
		}
	}
	return nil
}

func (c *compactor) fail(err error) { c.failure.Store(&err) }

func (c *compactor) Register(_ int, db pebble.DBForCompaction)       { c.db = db }
func (*compactor) Unregister()                                       {}
func (*compactor) TrySchedule() (bool, pebble.CompactionGrantHandle) { return false, nil }
func (*compactor) UpdateGetAllowedWithoutPermission()                {}

// A grant is told when its compaction has ended.
type grant chan struct{}

func (g grant) Done()                                           { g <- struct{}{} }
func (grant) Started()                                          {}
func (grant) MeasureCPU(pebble.CompactionGoroutineKind)         {}
func (grant) CumulativeStats(pebble.CompactionGrantHandleStats) {}
