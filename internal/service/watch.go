package service

import (
	"context"
	"errors"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
)

// Watch keeps repairing until ctx ends. It makes way for a mount, whose own
// daemon does the same, and comes back when that has gone.
func Watch(ctx context.Context, c Caller) error {
	for first := true; ctx.Err() == nil; first = false {
		server, err := control.Listen(control.VolumeAddress(c.Config.Index))
		if err == nil {
			err = watchOnce(ctx, server, c)
		}
		switch {
		case errors.Is(err, control.ErrTaken):
			if first {
				c.Log.Info().Msg("another process has the volume open; waiting to take over")
			}
		case err != nil && first:
			return err
		case err != nil:
			c.Log.Warn().Err(err).Msg("cannot open the volume; trying again")
		}
		select {
		case <-ctx.Done():
		case <-time.After(2 * time.Second):
		}
	}
	return nil
}

func watchOnce(ctx context.Context, server *control.Server, c Caller) error {
	defer server.Close()
	cfg, err := config.Load(c.Config.Path) // a mount may have reshaped the volume
	if err != nil {
		return err
	}
	s, err := open(cfg, c.Log, openOptions{})
	if err != nil {
		return err
	}
	if s.unavailable != nil {
		return errors.Join(s.unavailable, s.close())
	}
	ctx, makeWay := context.WithCancel(ctx)
	defer makeWay()
	s.startDaemons()
	s.serve(server, func(name string) bool {
		if name == claim.name {
			makeWay()
		}
		return name != claim.name
	})
	c.Log.Info().Msg("watching the nodes")
	<-ctx.Done()
	server.Drain()
	return s.close()
}
