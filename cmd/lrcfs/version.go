package main

import (
	"fmt"
	"runtime/debug"

	"github.com/lrcfs/lrcfs/gf"
	"github.com/lrcfs/lrcfs/internal/format"
)

// release is set by the linker when the program is built by make.
var release string

func releaseName() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}

func version() string {
	return fmt.Sprintf("lrcfs %s (format %d, %s kernel)", releaseName(), format.Version, gf.Kernel())
}
