package main

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func eachCommand(parent *cobra.Command, visit func(*cobra.Command)) {
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() && cmd.Name() != "completion" {
			visit(cmd)
			eachCommand(cmd, visit)
		}
	}
}

func TestManualsNameEveryCommandAndFlag(t *testing.T) {
	usage, err := os.ReadFile("../../docs/usage.md")
	if err != nil {
		t.Fatal(err)
	}
	root := newProgram()
	page := manual(root)
	eachCommand(root, func(cmd *cobra.Command) {
		if !strings.Contains(page, `.SS "`+cmd.CommandPath()+" ") || !strings.Contains(string(usage), cmd.CommandPath()+" ") {
			t.Errorf("the manual page or usage.md lacks %s", cmd.CommandPath())
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if flag := "--" + f.Name; !strings.Contains(page, roff(flag)) || !strings.Contains(string(usage), "`"+flag) {
				t.Errorf("the manual page or usage.md lacks %s %s", cmd.CommandPath(), flag)
			}
		})
	})
}

func TestRoffTakesTextLiterally(t *testing.T) {
	if got, want := roff(".a.b\n.c\n'd\" \\ -x κ"), "\\&.a.b\n\\&.c\n"+`\(aqd\(dq \e \-x \[u03BA]`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
