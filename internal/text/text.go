// Package text makes what users and nodes wrote safe to print.
package text

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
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

// JSON rewrites encoded JSON so that it means the same and is safe on a terminal.
// Encoders leave alone the controls beyond ASCII, such as those that reverse text.
func JSON(encoded []byte) []byte {
	safe := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if r < ' ' || strconv.IsPrint(r) { // the former can only be space between tokens
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	return safe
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

// Nodes names one node or several, as in "nodes 0, 3".
func Nodes[ID ~uint16 | int](ids []ID) string {
	if len(ids) == 1 {
		return fmt.Sprint("node ", ids[0])
	}
	return "nodes " + strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", ", ")
}
