package service

import (
	"context"
	"time"

	"github.com/lrcfs/lrcfs/internal/alert"
	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
)

const (
	alertEvery = time.Second
	// These are how long on_event may go on after the work has ended. What a mount
	// could not tell, the next one does.
	daemonGrace  = 2 * time.Second
	commandGrace = 15 * time.Second
)

func eventCommand(cfg *config.Config, mountPoint string) alert.Command {
	return alert.Command{Words: cfg.OnEvent, Author: cfg.Author.UID, ByAnyone: cfg.Author.Anyone, MountPoint: mountPoint}
}

// newAlerts looks at the volume now, before anything is mended, and returns the job that
// goes on looking. It asks no node.
func (s *service) newAlerts(grace time.Duration) func(context.Context) {
	cfg := s.config.Load()
	if len(cfg.OnEvent) == 0 {
		return func(context.Context) {}
	}
	sender, watcher := alert.NewSender(eventCommand(cfg, s.mountPoint), s.log), alert.NewWatcher(cfg.Path, cfg.ScrubEvery)
	look := func() {
		for _, event := range watcher.Look(time.Now(), s.condition()) {
			sender.Send(event)
		}
	}
	look()
	return func(ctx context.Context) {
		for clock.Sleep(ctx, alertEvery) {
			look()
		}
		look()
		sender.Close(grace)
	}
}

func (s *service) condition() alert.Condition {
	c := alert.Condition{Report: s.fleet.Report(), SnapshotFailure: s.snapshotFailure()}
	c.LostBefore = s.fleet.LostBefore()
	c.Scrubbed, _ = s.fleet.LastScrubbed()
	_, _, c.Totals = s.repairer.State()
	if state, reason := s.health(c.Report, false); state == Unavailable || state == ReadOnly && !s.reader {
		c.Stopped = reason
	}
	if s.ledger != nil {
		space := s.ledger.Space()
		c.TotalBytes, c.FreeBytes = space.Total, space.Free
	}
	return c
}
