package main

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/lrcfs/lrcfs/lrc"
)

// A comparison is what plan COUNT prints.
type comparison struct {
	Nodes   int         `json:"nodes"`
	Layouts []candidate `json:"layouts"`
	// These take further flags of init. They are kept out of Layouts, where a
	// script may count on the losses and the exposure being enough.
	SecureMSR   []candidate     `json:"secure_msr"`
	ReedSolomon []layoutFigures `json:"reed_solomon"`
}

type candidate struct {
	layoutFigures
	Default   bool     `json:"default"` // init picks it with no flags
	InitFlags []string `json:"init_flags"`
	choice    choice
}

// compareLayouts lists what init picks with the preferences asked for. With
// onlyRepairs, that is against the watched repairs of the kind asked for.
func compareLayouts(asked choice, onlyRepairs bool) (c comparison, err error) {
	c = comparison{Nodes: asked.nodes, SecureMSR: []candidate{}, ReedSolomon: []layoutFigures{}}
	var against []lrc.Eavesdropper
	if w := asked.Watched; onlyRepairs {
		against = []lrc.Eavesdropper{{Repairs: 1, Watched: w}, {Nodes: 1, Repairs: 1, Watched: w}, {Repairs: 2, Watched: w}}
	}
	if c.Layouts, err = candidates(asked, against...); err != nil {
		return comparison{}, err
	}
	if !onlyRepairs && asked.Local == "" {
		c.SecureMSR = secureMSR(asked, c.Layouts)
	}
	var losses []int
	for _, l := range c.Layouts {
		losses = append(losses, l.Distance-1)
	}
	slices.Sort(losses)
	for _, parity := range slices.Compact(losses) {
		f, err := lrc.ReedSolomon(asked.nodes, parity)
		if err != nil {
			return comparison{}, err
		}
		c.ReedSolomon = append(c.ReedSolomon, figuresOf(f))
	}
	return c, nil
}

func candidates(asked choice, against ...lrc.Eavesdropper) ([]candidate, error) {
	worthwhile, err := asked.Worthwhile(asked.nodes, against...)
	if err != nil {
		return nil, err
	}
	usual, _ := lrc.Choose(asked.nodes, lrc.DefaultRequest(asked.nodes)) // two nodes have no default
	list := []candidate{}
	for _, f := range worthwhile {
		l := f.Layout
		asked.Request = lrc.Request{Survive: f.Distance - 1, ExposedNodes: l.ExposedNodes, ExposedRepairs: l.ExposedRepairs, Watched: l.Watched}
		list = append(list, candidate{figuresOf(f), l == usual, strings.Fields(asked.flags()), asked})
	}
	return list, nil
}

// secureMSR lists the paper's secure MSR-LRCs against one node and one repair, of
// a data node or of any, that are not listed yet.
func secureMSR(asked choice, listed []candidate) []candidate {
	// The flags are checked by now, so an error means that no such groups fit.
	ofData, _ := candidates(asked, lrc.Eavesdropper{Nodes: 1, Repairs: 1, Watched: lrc.WatchData})
	asked.Local = lrc.Paired
	ofAny, _ := candidates(asked, lrc.Eavesdropper{Nodes: 1, Repairs: 1, Watched: lrc.WatchAny})
	list := []candidate{}
	for _, c := range slices.Concat(ofData, ofAny) {
		if c.Code.Local != lrc.MDS && !slices.ContainsFunc(listed, func(l candidate) bool { return l.Code == c.Code }) {
			list = append(list, c)
		}
	}
	return list
}

const comparisonKey = `
*        what init picks with no flags; get another with --survive,
         --exposed-nodes, --exposed-repairs and the flags that end its row
dim      the key "dimension": nodes' worth of independent rows
space    the share that holds files, and the most that the paper's bound on
         the secrecy capacity allows
survives nodes that may be lost, and the most that the paper's bound allows
exposed  nodes that may be stolen and repairs that may be watched, with nothing
         revealed by coding alone; with neither, secrecy rests on the cipher
safe     nodes that may be stolen with nothing revealed, as long as AES holds
repair   nodes' worth read to rebuild a data node and a parity node
cost     byte multiplications of the precoding, per byte written and read
`

func describeComparison(c comparison) string {
	if len(c.Layouts) == 0 {
		return fmt.Sprintf("No layout on %d nodes meets these flags; add nodes, or leave a flag out.\n", c.Nodes)
	}
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 1, ' ', 0)
	_, _ = fmt.Fprintln(w, "\t\tspace\t\tsurvives\t\texposed\t\tsafe\trepair\t\tcost\t\t")
	_, _ = fmt.Fprintln(w, "  groups\tdim\tusable\tbound\tlosses\tbound\tnodes\trepairs\tnodes\tdata\tparity\twrite\tread\t")
	row := func(name string, f layoutFigures, safe, flags string) {
		_, _ = fmt.Fprintf(w, "%s %d+%d\t%d\t%s\t%s\t%d\t%d\t%d\t%d\t%s\t%s\t%s\t%d\t%d\t%s\n",
			name, f.Code.GroupData, f.Code.GroupParity, f.Code.Dimension,
			percent(f.Usable), percent(float64(f.SecureBound)/float64(f.Nodes*f.Alpha)), f.Distance-1, f.Bound-1,
			f.Code.ExposedNodes, f.Code.ExposedRepairs, safe, nodesWorth(f.RepairData, f.Alpha), nodesWorth(f.RepairParity, f.Alpha),
			f.WriteCost, f.ReadCost, flags)
	}
	for _, l := range slices.Concat(c.Layouts, c.SecureMSR) {
		mark := "  "
		if l.Default {
			mark = "* "
		}
		row(mark+string(l.Code.Local), l.layoutFigures, fmt.Sprint(l.SafeNodes), l.choice.preferenceFlags())
	}
	for _, f := range c.ReedSolomon {
		row("  Reed-Solomon", f, "-", "") // plain Reed-Solomon has no cipher
	}
	_ = w.Flush() // writing to memory cannot fail
	var table string
	for line := range strings.Lines(b.String()) {
		table += strings.TrimRight(line, " \n") + "\n"
	}
	return fmt.Sprintf("Layouts on %d nodes, and plain Reed-Solomon for scale:\n\n%s%s", c.Nodes, table, comparisonKey)
}
