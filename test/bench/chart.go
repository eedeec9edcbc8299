package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// A chart has a bar for each ratio to a peer. The scale is logarithmic, so that
// half as fast looks as far from even as twice as fast.
type chart struct{ groups []group }

type group struct {
	title string
	rows  []row
}

// add takes the rows whose results are multiples of base.
func (c *chart) add(title, base string, rows []row) {
	c.groups = append(c.groups, group{title, slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return r.base != base })})
}

const (
	chartWidth, lineHeight, margin = 760, 22, 12
	evenAt, perDoubling            = 480, 80
	leastRatio, greatestRatio      = 0.25, 8
)

func across(ratio float64) float64 {
	return evenAt + perDoubling*math.Log2(min(max(ratio, leastRatio), greatestRatio))
}

func (c *chart) svg(caption string) []byte {
	var bars bytes.Buffer
	y := margin
	text := func(x float64, attributes, content string) {
		fmt.Fprintf(&bars, "<text x=\"%.0f\" y=\"%d\"%s>%s</text>\n", x, y+15, attributes, html.EscapeString(content))
	}
	for _, g := range c.groups {
		text(margin, ` font-weight="bold"`, g.title)
		y += lineHeight
		fmt.Fprintf(&bars, "<path d=\"M%d %dv%d\" stroke=\"black\"/>\n", evenAt, y, len(g.rows)*lineHeight)
		for _, r := range g.rows {
			from, to, colour := across(1), across(r.result), "#2b7bba"
			if r.result < 1 {
				from, to, colour = to, from, "#d9822b"
			}
			text(2*margin, "", r.work)
			fmt.Fprintf(&bars, "<rect x=\"%.0f\" y=\"%d\" width=\"%.0f\" height=\"16\" fill=%q/>\n", from, y+3, to-from, colour)
			text(to+6, "", fmt.Sprintf("%.2f ×", r.result))
			y += lineHeight
		}
		y += margin
	}
	text(margin, ` fill="#555"`, "Right of the line, lrcfs is faster. "+caption)
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`, chartWidth, y+lineHeight+margin, bars.Bytes())
}
