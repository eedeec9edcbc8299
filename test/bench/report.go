package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// results holds every round's figure, by work and column.
type results map[[2]string][]float64

func (r results) add(work string, s subject, value float64) { r.put(work, s.name(), value) }

func (r results) put(work, column string, value float64) {
	fmt.Fprintf(os.Stderr, "%s, %s: %s\n", column, work, figure(value))
	r[[2]string{work, column}] = append(r[[2]string{work, column}], value)
}

// median returns zero for what was not measured.
func (r results) median(work, column string) float64 {
	values := slices.Sorted(slices.Values(r[[2]string{work, column}]))
	if len(values) == 0 {
		return 0
	}
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

func (r results) against(work, rival string) float64 {
	return r.median(work, "lrcfs") / r.median(work, rival)
}

type target struct {
	bound   float64
	ceiling bool
}

func atLeast(bound float64) target { return target{bound, false} }
func atMost(bound float64) target  { return target{bound, true} }

func (t target) judge(value float64) string {
	sign, met := "≥", value >= t.bound
	if t.ceiling {
		sign, met = "≤", value <= t.bound
	}
	if met {
		return fmt.Sprintf("%s %g", sign, t.bound)
	}
	return fmt.Sprintf("%s %g, **missed**", sign, t.bound)
}

type row struct {
	work, unit string
	result     float64
	target     target
	base       string // what the result is a multiple of, if anything
}

// print writes a Markdown table.
func (r results) print(title string, columns []string, rows []row) {
	line := func(cells ...string) { fmt.Println("|", strings.Join(cells, " | "), "|") }
	fmt.Printf("\n### %s\n\n", title)
	line(slices.Concat([]string{"Work", "Unit"}, columns, []string{"Result", "Target"})...)
	line(slices.Repeat([]string{"---"}, len(columns)+4)...)
	for _, row := range rows {
		cells := []string{row.work, row.unit}
		for _, column := range columns {
			cell := ""
			if r[[2]string{row.work, column}] != nil {
				cell = figure(r.median(row.work, column))
			}
			cells = append(cells, cell)
		}
		result := figure(row.result)
		if row.base != "" {
			result += " × " + row.base
		}
		line(append(cells, result, row.target.judge(row.result))...)
	}
}

func figure(value float64) string {
	if value >= 100 {
		return humanize.Comma(int64(value + 0.5))
	}
	return fmt.Sprintf("%.3g", value)
}
