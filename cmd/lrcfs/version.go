package main

import (
	"fmt"
	"runtime/debug"

	"github.com/lrcfs/lrcfs/gf"
	"github.com/lrcfs/lrcfs/internal/format"
)

// release is set by the linker when the program is built by make.
var release string

func version() string {
	name := release
	if info, ok := debug.ReadBuildInfo(); ok && name == "" {
		name = info.Main.Version
	}
	return fmt.Sprintf("lrcfs %s (format %d, %s kernel)", name, format.Version, gf.Kernel())
}
