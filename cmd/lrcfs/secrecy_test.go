package main

import (
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/lrc"
)

func TestSecrecyIsToldForEachFormat(t *testing.T) {
	layout := func(dimension, nodes, repairs int, watched lrc.Watched) lrc.Layout {
		return lrc.Layout{
			Local: lrc.Paired, Nodes: 10, GroupData: 3, GroupParity: 2,
			Dimension: dimension, ExposedNodes: nodes, ExposedRepairs: repairs, Watched: watched,
		}
	}
	for _, test := range []struct {
		layout lrc.Layout
		format int
		says   []string
		never  string
	}{
		{layout(5, 1, 0, lrc.WatchAny), 2, []string{"holds 1 node. That is by coding alone.", "AES", "holds 4 nodes; 5 can"}, "upgrade"},
		{layout(5, 0, 0, lrc.WatchAny), 2, []string{"rests on the cipher", "AES", "holds 4 nodes"}, "plain text"},
		{layout(1, 0, 0, lrc.WatchAny), 2, []string{"only a passphrase can"}, "AES"},
		{layout(5, 1, 1, lrc.WatchData), 2, []string{"holds 1 node and watches the repair of 1 data node."}, "parity"},
		{layout(5, 0, 2, lrc.WatchOneParity), 2, []string{"who watches the repair of 2 nodes, at most one of them a parity node."}, "rests on"},
		{layout(5, 1, 0, lrc.WatchAny), 1, []string{"holds 1 node.\n", "lrcfs upgrade", "holds 4 nodes"}, "AES"},
		{layout(5, 0, 0, lrc.WatchAny), 1, []string{"the nodes hold plain text", "lrcfs upgrade"}, "AES"},
		{layout(2, 1, 0, lrc.WatchAny), 1, []string{"lrcfs upgrade"}, "which hides"},
	} {
		got := describeSecrecy(test.layout, test.format)
		for _, want := range test.says {
			if !strings.Contains(got, want) || strings.Contains(got, test.never) {
				t.Errorf("%v in format %d: want %q and no %q in\n%s", test.layout, test.format, want, test.never, got)
			}
		}
	}
}
