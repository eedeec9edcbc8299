package main

import (
	"math"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// parseChoice reads flags as init does.
func parseChoice(t *testing.T, nodes int, flags string) choice {
	t.Helper()
	c, cmd := usualChoice(nodes), &cobra.Command{}
	c.addRequestFlags(cmd)
	c.addPreferenceFlags(cmd)
	if err := cmd.ParseFlags(strings.Fields(flags)); err != nil {
		t.Fatal(err)
	}
	return c
}

func TestBadChoicesNameTheirFlag(t *testing.T) {
	for flags, want := range map[string]string{
		"--watched parity": `--watched: "parity" is not a kind of node; use "any", "data" or "one-parity"`,
		"--max-repair 0":   "--max-repair: 0 is too little",
		"--local xor":      `--local: "xor" is not a local code`,
		"--local zigzag":   "--local: 3 nodes cannot be split into zigzag groups",
		"--survive 3 --exposed-repairs 1 --watched data --max-repair 2": "--exposed-repairs 1 --watched data --max-repair 2\nAdd nodes",
	} {
		if _, err := parseChoice(t, 3, flags).pick(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", flags, err, want)
		}
	}
}

func TestInitRemarksOnWhatMaySurprise(t *testing.T) {
	for _, test := range []struct {
		nodes       int
		flags, want string
	}{
		{10, "--survive 3", ""},
		{10, "--survive 3 --max-repair 4", ""},
		{5, "--survive 2 --exposed-repairs 1 --watched data", ""},
		{6, "--survive 1 --exposed-nodes 4", ""},
		{6, "--survive 1 --exposed-nodes 4 --max-repair 3", "reads up to 5 nodes' worth"},
		{10, "--survive 3 --watched data", "protects no repair"},
		{15, "--survive 4 --exposed-repairs 1 --watched data", "mds 2+1 groups would protect the repair of any node, and 33%"},
	} {
		c := parseChoice(t, test.nodes, test.flags)
		layout, err := c.pick()
		if err != nil {
			t.Fatal(err)
		}
		got := strings.Join(c.remarks(*layout, strings.Contains(test.flags, "--max-repair")), "\n")
		if !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%s on %d nodes: got %q, want %q", test.flags, test.nodes, got, test.want)
		}
	}
	boundless := usualChoice(10)
	boundless.MaxRepair = math.MaxInt
	if layout, err := boundless.pick(); err != nil || len(boundless.remarks(*layout, true)) > 0 {
		t.Errorf("with no limit on repair: %v, error %v", layout, err)
	}
}
