package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/stripe"
)

// A passphraseChange is what the passphrase command is asked for.
type passphraseChange struct {
	newFile string
	remove  bool
}

func newPassphrase() *cobra.Command {
	var c passphraseChange
	cmd := &cobra.Command{
		Use:   "passphrase CONFIG",
		Short: "Set, change or remove the passphrase",
		Long: `Set, change or remove the passphrase, mounted or not. It is needed as well as the
nodes, and if it is lost, so are the files. No data is rewritten, so an earlier copy
of the nodes opens as it did; lrcfs refresh makes that useless for later data.`,
		Example: "  lrcfs passphrase vol.json\n  lrcfs passphrase vol.json --passfile old --new-passfile new",
		Args:    cobra.ExactArgs(1),
		RunE:    c.run,
	}
	cmd.Flags().StringVar(&c.newFile, "new-passfile", "", "read the new passphrase from `FILE`")
	cmd.Flags().BoolVar(&c.remove, "remove", false, "remove the passphrase")
	return cmd
}

func (c *passphraseChange) run(cmd *cobra.Command, args []string) error {
	if c.remove && cmd.Flags().Changed("new-passfile") {
		return service.UsageError("--remove leaves no passphrase and --new-passfile sets one; choose one")
	}
	form, err := do(cmd, args[0], service.StoredForm, service.None{})
	switch {
	case err != nil:
		return err
	case c.remove && form.Format > 0 && !form.Passphrase:
		fmt.Println("The volume has no passphrase.")
		return nil
	case form.Format == 1: // before anyone types one in vain
		return errors.New("format 1 has no passphrase; run lrcfs upgrade to its end first")
	}
	var req service.PassphraseRequest
	err = passphraseOf(cmd).use(cmd.Context(), func(old []byte) error {
		if form.Passphrase && old == nil {
			return stripe.ErrLocked
		}
		req.Old = old
		return nil
	})
	if err == nil {
		req.New, err = c.next(cmd)
	}
	if err != nil {
		return err
	}
	result, err := do(cmd, args[0], service.SetPassphrase, req)
	if err != nil {
		return err
	}
	fmt.Println(c.outcome(form.Passphrase))
	warn(result.Warnings)
	return nil
}

func (c *passphraseChange) next(cmd *cobra.Command) ([]byte, error) {
	switch {
	case c.remove:
		return nil, nil
	case cmd.Flags().Changed("new-passfile"):
		return readPassfile(c.newFile)
	}
	return promptNew(cmd.Context(), "--new-passfile FILE")
}

func (c *passphraseChange) outcome(had bool) string {
	switch {
	case c.remove:
		return "Removed the passphrase. Whoever has enough nodes has the files."
	case had:
		return "Changed the passphrase. Until lrcfs refresh, the old one still works with an earlier copy of a node's identity."
	}
	return "Set the passphrase. If it is lost, so are the files.\nUntil lrcfs refresh, an earlier copy of a node's identity can stand in for it."
}
