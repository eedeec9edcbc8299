package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
)

// storedFormat returns the oldest format in use on a configuration's nodes, or that
// of a new volume if they hold none.
func storedFormat(cmd *cobra.Command, path string) int {
	form, err := do(cmd, path, service.StoredForm, service.None{})
	if err != nil {
		warn([]string{fmt.Sprintf("what is said of the cipher holds only if the volume is in format 2, which cannot be told now: %v", err)})
	}
	return cmp.Or(form.Format, format.Version)
}
