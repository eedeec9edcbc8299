// Package text makes what users and nodes wrote safe to print.
package text

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Unicode writes each byte that is not UTF-8 as \xNN, so that JSON can carry it.
func Unicode(s string) string { return escape(s, func(rune) bool { return true }) }

// Line also escapes whatever a terminal would act on, line breaks included.
func Line(s string) string { return escape(s, strconv.IsPrint) }

// Lines is Line for a message of several lines.
func Lines(s string) string {
	return escape(s, func(r rune) bool { return r == '\n' || strconv.IsPrint(r) })
}

func escape(s string, plain func(rune) bool) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case plain(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
		s = s[size:]
	}
	return b.String()
}
