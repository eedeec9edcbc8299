package repair_test

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// A probe turns to whatever directory is at the location, some time before it
// has seen that this is not the node.
func TestNothingIsWrittenWhereAProbeIsLooking(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.write(1)
	var once sync.Once
	var written atomic.Bool
	looking, done := make(chan struct{}), make(chan struct{})
	v.nodes[2].SetHook(func(op nodetest.Op) error {
		if op.Kind.Mutates() {
			written.Store(true)
		} else if op.Kind == nodetest.OpProbe {
			once.Do(func() {
				v.nodes[2].Empty()
				v.nodes[2].SetFilesystem(2)
				close(looking)
				time.Sleep(200 * time.Millisecond) // a write that is not held back needs far less
			})
		}
		return nil
	})
	go func() {
		defer close(done)
		v.fleet.Probe(t.Context())
	}()
	<-looking
	v.write(1)
	if <-done; written.Load() {
		t.Error("the bare mount point was written to")
	}
	v.verify()
}
