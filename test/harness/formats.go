package harness

import (
	"flag"
	"fmt"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
)

var onlyFormat = flag.Int("format", 0, "the one storage format for the tests that otherwise run in each")

// Formats returns the storage formats to test, the newest first.
func Formats() (formats []int) {
	if *onlyFormat != 0 {
		return []int{*onlyFormat}
	}
	for version := format.Version; version > 0; version-- {
		formats = append(formats, version)
	}
	return formats
}

// InEachFormat runs a parallel subtest for each of Formats. Only the first keeps the
// race detector, which is costly, since the formats share their concurrent code.
func InEachFormat(t *testing.T, o Options, test func(*testing.T, Options)) {
	for i, version := range Formats() {
		o := o
		o.Format, o.Plain = version, o.Plain || i > 0
		t.Run(fmt.Sprint("format=", version), func(t *testing.T) {
			t.Parallel()
			test(t, o)
		})
	}
}
