package main

import (
	"fmt"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
)

// describeRemoteCosts tells what the keys that govern a provider's bill are set to.
// usable is the share of all nodes' space that holds files.
func describeRemoteCosts(cfg *config.Config, usable float64) string {
	remote := 0
	for _, location := range cfg.Nodes {
		if config.IsRemote(location) {
			remote++
		}
	}
	schedule := "None runs unasked (scrub_every)."
	if days := cfg.ScrubEvery.Hours() / 24; days > 0 {
		schedule = fmt.Sprintf("One runs every %.4g days (scrub_every).", days)
	}
	commits := fmt.Sprintf("Changes that nobody syncs are stored within %s (commit_every).", cfg.CommitEvery)
	if cfg.CommitEvery < 10*time.Second {
		commits = `Changes are sent every few seconds; "commit_every": "45s" makes far fewer requests.`
	}
	return fmt.Sprintf("A scrub downloads %.2f GiB from the %s for each GiB of files. %s\n%s",
		float64(remote)/float64(len(cfg.Nodes))/usable, count(remote, "remote node"), schedule, commits)
}
