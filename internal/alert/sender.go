package alert

import (
	"context"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/clock"
)

const (
	// An event waits for the command of the one before, to keep the order, but no longer than this.
	turn = time.Second
	// timeLimit ends a command that hangs. With turn it also bounds how many run at once.
	timeLimit = time.Minute
	// backlog is more than a Watcher can tell of 64 nodes at once.
	backlog = 512
)

// A Sender runs a command for each event, in the background.
type Sender struct {
	run     func(context.Context, Event) error
	log     zerolog.Logger
	queue   chan Event
	running sync.WaitGroup
	abort   context.CancelFunc
}

// NewSender returns a Sender that must be closed.
func NewSender(c Command, log zerolog.Logger) *Sender { return newSender(c.run, log) }

func newSender(run func(context.Context, Event) error, log zerolog.Logger) *Sender {
	ctx, abort := context.WithCancel(context.Background())
	s := &Sender{run: run, log: log, queue: make(chan Event, backlog), abort: abort}
	s.running.Go(func() {
		for e := range s.queue {
			s.deliver(ctx, e)
		}
	})
	return s
}

// Send never waits.
func (s *Sender) Send(e Event) {
	select {
	case s.queue <- e:
	default:
		s.log.Warn().Str("event", string(e.Kind)).Msg("on_event is too far behind, and misses an event")
	}
}

func (s *Sender) deliver(ctx context.Context, e Event) {
	next, done := clock.WithTimeout(ctx, turn)
	s.running.Go(func() {
		defer done()
		ctx, cancel := clock.WithTimeout(ctx, timeLimit)
		defer cancel()
		if err := s.run(ctx, e); err != nil {
			s.log.Warn().Err(err).Str("event", string(e.Kind)).Msg("on_event failed")
		}
	})
	<-next.Done()
}

// Close gives the commands that are left some time, and then kills them. It leaves
// behind one that does not die, since the last commit comes after this.
func (s *Sender) Close(grace time.Duration) {
	close(s.queue)
	defer s.abort()
	defer clock.AfterFunc(grace, s.abort).Stop()
	wait, ended := clock.WithTimeout(context.Background(), grace+turn)
	go func() {
		s.running.Wait()
		ended()
	}()
	<-wait.Done()
}
