package node

import "sync"

// A Flight lets callers share one run of a slow call, so that they do not wait out its
// failure one after another. The zero value is ready to use.
type Flight struct {
	mu      sync.Mutex
	current func() error // nil between runs
}

// Do returns the outcome of the run under way, or else of call.
func (f *Flight) Do(call func() error) error {
	f.mu.Lock()
	if f.current == nil {
		f.current = sync.OnceValue(func() error {
			defer f.land()
			return call()
		})
	}
	run := f.current
	f.mu.Unlock()
	return run()
}

func (f *Flight) land() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.current = nil
}
