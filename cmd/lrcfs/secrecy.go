package main

import (
	"fmt"

	"github.com/lrcfs/lrcfs/lrc"
)

// hasCipher reports whether a storage format encrypts what goes into the code.
func hasCipher(format int) bool { return format >= 2 }

// describeSecrecy says from whom a layout hides its files in a storage format:
// a line for coding alone, and a line for the cipher. It ends in no newline.
func describeSecrecy(l lrc.Layout, format int) string {
	byCoding := l.ExposedNodes+l.ExposedRepairs > 0
	coding := "Nothing is revealed to someone who " + describeEavesdropper(l.Eavesdropper()) + "."
	switch {
	case !hasCipher(format) && byCoding:
		return coding + "\n" + suggestUpgrade(l)
	case !hasCipher(format):
		return "Nothing is hidden: the nodes hold plain text.\n" + suggestUpgrade(l)
	case l.SafeNodes() == 0:
		return "One node is enough to decode, so neither coding nor the cipher hides the files; only a passphrase can."
	case byCoding:
		coding += " That is by coding alone."
	default:
		coding = "Coding alone hides nothing, so secrecy rests on the cipher."
	}
	return fmt.Sprintf("%s\nAs long as AES holds, the cipher hides the files from someone who holds %s; %d can be enough to decode.",
		coding, count(l.SafeNodes(), "node"), l.SafeNodes()+1)
}

// suggestUpgrade says what a volume of format 1 would gain by the cipher.
func suggestUpgrade(l lrc.Layout) string {
	const upgrade = "Format 1 has no cipher; lrcfs upgrade adds one"
	if l.SafeNodes() <= l.ExposedNodes {
		return upgrade + ", and allows a passphrase."
	}
	return upgrade + ", which hides the files from someone who holds " + count(l.SafeNodes(), "node") + "."
}

func describeEavesdropper(e lrc.Eavesdropper) string {
	repaired := count(e.Repairs, "node")
	switch {
	case e.Watched == lrc.WatchData:
		repaired = count(e.Repairs, "data node")
	case e.Watched == lrc.WatchOneParity && e.Repairs > 1:
		repaired += ", at most one of them a parity node"
	}
	holds, watches := "holds "+count(e.Nodes, "node"), "watches the repair of "+repaired
	switch {
	case e.Repairs == 0:
		return holds
	case e.Nodes == 0:
		return watches
	}
	return holds + " and " + watches
}
