package main

import (
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/service"
)

func TestStatusDrawing(t *testing.T) {
	got := describeStatus(service.VolumeStatus{
		State: service.Repairing, CanLose: 1, PID: 42, MountPoint: "/mnt", Layout: "some layout",
		UsedBytes: 3 << 30, FreeBytes: 500 << 30,
		Repair: &service.JobStatus{DoneBytes: 256 << 20, TotalBytes: 1 << 30, SecondsLeft: 75},
		Nodes: []service.NodeStatus{
			{ID: 0, Location: "/a", State: fleet.OK, StoredBytes: 1 << 30},
			{ID: 1, Location: "/b", State: fleet.Rebuilding, Reason: "it is being refilled", StoredBytes: 256 << 20, BacklogBytes: 768 << 20},
			{ID: 2, Location: "/c\x1b[2J", Parity: true, State: fleet.OK, StoredBytes: 1 << 30},
			{ID: 3, Location: "/d", Group: 1, State: fleet.OK, StoredBytes: 1 << 30},
			{ID: 10, Location: "/e", Group: 1, Parity: true, State: fleet.Offline, Reason: "no\nanswer"},
			{ID: 4, Location: "/f", Group: 1, Leaving: true, State: fleet.OK, StoredBytes: 12},
		},
	})
	const want = `State     repairing
Safety    1 more node may be lost
Space     3.0 GiB used, 500 GiB free
Layout    some layout
Mounted   at /mnt, by process 42
Repair    25%, 256 MiB of 1.0 GiB, about 1m15s left
Scrub     due, to check what was rebuilt

Group 0
├─  0  data    ok          1.0 GiB  /a
├─  1  data    rebuilding  256 MiB  /b
│      it is being refilled, 768 MiB to go
└─  2  parity  ok          1.0 GiB  /c\x1b[2J

Group 1
├─  3  data    ok          1.0 GiB  /d
└─ 10  parity  offline           -  /e
       no\nanswer

Leaving
└─  4  data    ok             12 B  /f

An offline node catches up when it is back. If its disk is gone for good, mount a
blank one in its place or point its entry in CONFIG at an empty directory, and run
  lrcfs repair CONFIG --node 10
`
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
