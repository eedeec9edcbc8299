package fleet

import (
	"errors"
	"runtime"
	"testing"

	"github.com/lrcfs/lrcfs/test/await"
)

func TestHoldWaitsForADeletionAndRefusesTheNext(t *testing.T) {
	var f Fleet
	begun := make(chan struct{})
	nothing := func() error { return nil }
	err := f.UnlessHeld(func() error {
		go func() {
			f.AwaitDeletions()
			close(begun)
		}()
		for f.UnlessHeld(nothing) == nil {
			runtime.Gosched()
		}
		select {
		case <-begun:
			return errors.New("the hold began during a deletion")
		default:
			return nil
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	await.Receive(t, begun)
	f.HonourHolds(func() bool { return true })
	if err := f.UnlessHeld(nothing); !errors.Is(err, ErrHeld) {
		t.Fatalf("a deletion during the hold gave %v", err)
	}
}
