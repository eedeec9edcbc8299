package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/lrcfs/lrcfs/internal/service"
)

// explainUsage adds to the commands those that describe them, and puts the
// library's complaints in plain words.
func explainUsage(root *cobra.Command) {
	root.SetHelpCommand(newHelp())
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Use, completion.Short, completion.RunE = "completion SHELL", "Print a completion script for a shell", needsCommand
		completion.Long = "Print a script that completes commands and flags in bash, zsh or fish."
	}
	// Our usage lines name the subcommand already.
	root.SetUsageTemplate(strings.Replace(root.UsageTemplate(), "\n  {{.CommandPath}} [command]{{end}}", "{{end}}", 1))
	root.SetFlagErrorFunc(explainFlag)
	explainArguments(root)
}

func explainFlag(_ *cobra.Command, err error) error {
	bad, ok := errors.AsType[*pflag.InvalidValueError](err)
	if !ok {
		return err
	}
	want, ok := map[string]string{
		"bool": "true or false", "int": "a whole number", "uint16": "a number from 0 to 65535",
		"duration": "a length of time with its unit, such as 60s", "time": "a time such as 2030-01-31T12:00:00Z",
	}[bad.GetFlag().Value.Type()]
	if !ok {
		return err
	}
	return fmt.Errorf("--%s takes %s, not %q", bad.GetFlag().Name, want, bad.GetValue())
}

func explainArguments(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		explainArguments(sub)
	}
	check := cmd.Args
	if _, wanted, ok := strings.Cut(cmd.Use, " "); ok && check != nil && !cmd.HasSubCommands() {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if check(cmd, args) != nil {
				return fmt.Errorf("%s takes %s, and was given %s", cmd.Name(), wanted, count(len(args), "argument"))
			}
			return nil
		}
	}
}

// newHelp differs from the library's by failing on a command that does not exist.
func newHelp() *cobra.Command {
	return &cobra.Command{
		Use:   "help [COMMAND]",
		Short: "Describe a command",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil || len(rest) > 0 {
				return service.UsageError(fmt.Sprintf("there is no command %q; lrcfs --help lists them", strings.Join(args, " ")))
			}
			topic.InitDefaultHelpFlag()
			topic.InitDefaultVersionFlag()
			return topic.Help()
		},
		ValidArgsFunction: func(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
			if topic, rest, err := cmd.Root().Find(args); err == nil && len(rest) == 0 {
				for _, sub := range topic.Commands() {
					if sub.IsAvailableCommand() {
						names = append(names, sub.Name())
					}
				}
			}
			return names, cobra.ShellCompDirectiveNoFileComp
		},
	}
}
