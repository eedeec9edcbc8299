package clock

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestTimerFiresOnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, d := range []time.Duration{1, 1001, time.Second, 31*time.Second + 1} {
			start := time.Now()
			<-NewTimer(d).C
			if took := time.Since(start); took != d {
				t.Errorf("a timer of %s fired after %s", d, took)
			}
		}
	})
}

func TestPausesUseUpNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		timer, now := NewTimer(2*time.Second), time.Now()
		defer timer.Stop()
		for range 100 {
			now = now.Add(3 * time.Second)
			if timer.advance(now) {
				t.Fatal("it fired, though the process never ran")
			}
		}
		resumed := now
		for fired := false; !fired; {
			now = timer.due
			fired = timer.advance(now)
		}
		if ran := now.Sub(resumed); ran != 2*time.Second {
			t.Errorf("it fired after the process had run for %s", ran)
		}
	})
}

func TestResetAndStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		timer, stopped := NewTimer(time.Minute), AfterFunc(time.Minute, func() { t.Error("a stopped timer fired") })
		time.Sleep(59*time.Second + time.Millisecond)
		stopped.Stop()
		timer.Reset(time.Minute)
		start := time.Now()
		<-timer.C
		if took := time.Since(start); took != time.Minute {
			t.Errorf("it fired %s after the reset", took)
		}
	})
}

func TestContextTellsItsTimeoutFromACancellation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		late, cancelLate := WithTimeout(t.Context(), time.Second)
		defer cancelLate()
		early, cancel := WithTimeout(t.Context(), time.Second)
		cancel()
		<-late.Done()
		if !errors.Is(context.Cause(late), context.DeadlineExceeded) || !errors.Is(context.Cause(early), context.Canceled) {
			t.Errorf("the causes are %v and %v", context.Cause(late), context.Cause(early))
		}
	})
}

func TestInstantCountsASuspend(t *testing.T) {
	before := Now()
	after := before.Add(time.Second)
	after.suspended += time.Hour
	if got := after.Sub(before); got != time.Hour+time.Second {
		t.Errorf("%s passed", got)
	}
}

func BenchmarkTimer(b *testing.B) {
	for b.Loop() {
		NewTimer(30 * time.Second).Stop()
	}
}
