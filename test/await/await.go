// Package await lets a test wait for a positive signal, with a deadline. Its
// functions must be called on the test's own goroutine.
package await

import (
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
)

// deadline is far more than any wait needs, even on a loaded machine.
const deadline = time.Minute

// Until polls a condition until it holds.
func Until(t testing.TB, what string, condition func() bool) {
	t.Helper()
	end := time.Now().Add(deadline)
	for !condition() {
		if time.Now().After(end) {
			t.Fatalf("waited in vain for %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// Receive returns the next value from a channel, or zero once it is closed.
func Receive[T any](t testing.TB, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(deadline):
		t.Fatal("waited in vain on a channel")
	}
	return value
}

// Parked reports whether a goroutine waits in a state such as "sync.Mutex.Lock",
// below a function whose name ends as given. It is for waits on a mutex, which
// synctest cannot see. It looks at the whole process, so the test must not be parallel.
func Parked(state, function string) bool {
	stacks := make([]byte, 4<<20)
	stacks = stacks[:runtime.Stack(stacks, true)]
	return slices.ContainsFunc(strings.Split(string(stacks), "\n\n"), func(stack string) bool {
		return strings.Contains(stack, " ["+state) && strings.Contains(stack, function+"(")
	})
}
