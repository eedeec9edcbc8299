package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/lrc"
)

func planRows(t *testing.T, nodes int, flags string) []candidate {
	t.Helper()
	c, err := compareLayouts(parseChoice(t, nodes, flags), strings.Contains(flags, "--watched"))
	if err != nil {
		t.Fatalf("%d nodes, %s: %v", nodes, flags, err)
	}
	return slices.Concat(c.Layouts, c.SecureMSR)
}

func TestEveryRowOfPlanIsPickedByItsFlags(t *testing.T) {
	for _, nodes := range []int{5, 6, 10} {
		for _, flags := range []string{"", "--max-repair 1", "--max-repair 5", "--watched any", "--watched data", "--watched one-parity", "--local paired"} {
			rows := planRows(t, nodes, flags)
			if len(rows) == 0 {
				t.Errorf("%d nodes, %s: no rows", nodes, flags)
			}
			for _, row := range rows {
				got, err := parseChoice(t, nodes, strings.Join(row.InitFlags, " ")).pick()
				if err != nil || *got != lrc.Layout(row.Code) {
					t.Errorf("%v picks %v, want %v; error %v", row.InitFlags, got, lrc.Layout(row.Code), err)
				}
			}
		}
	}
}

func TestPlanListsThePapersLayouts(t *testing.T) {
	for _, test := range []struct {
		nodes         int
		flags, layout string
		secure, bound int
	}{
		{5, "", "zigzag 3+2 on 5 nodes, dimension 3, exposed nodes 1, exposed repairs 1 (data)", 2, 2},
		{15, "", "zigzag 3+2 on 15 nodes, dimension 7, exposed nodes 1, exposed repairs 1 (data)", 16, 16},
		{15, "--local zigzag", "zigzag 3+2 on 15 nodes, dimension 7, exposed nodes 1, exposed repairs 1 (any)", 12, 16},
		{10, "", "paired 3+2 on 10 nodes, dimension 5, exposed nodes 1, exposed repairs 1 (any)", 16, 16},
		{6, "--watched one-parity", "paired 4+2 on 6 nodes, dimension 4, exposed nodes 0, exposed repairs 2 (one-parity)", 8, 8},
		{10, "--max-repair 4", "mds 4+1 on 10 nodes, dimension 6, exposed nodes 1, exposed repairs 0 (any)", 5, 5},
	} {
		rows := planRows(t, test.nodes, test.flags)
		i := slices.IndexFunc(rows, func(c candidate) bool { return lrc.Layout(c.Code).String() == test.layout })
		if i < 0 || rows[i].Secure != test.secure || rows[i].SecureBound != test.bound {
			t.Errorf("plan %d %s lacks %s with %d of %d rows", test.nodes, test.flags, test.layout, test.secure, test.bound)
		}
	}
}
