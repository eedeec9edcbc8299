package main

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/lrc"
)

// An initRequest is what the flags of init ask for.
type initRequest struct {
	choice
	format     int
	passphrase bool
	owner      string
}

func newInit() *cobra.Command {
	asked := initRequest{choice: usualChoice(0)}
	cmd := &cobra.Command{
		Use:   "init CONFIG [NODE...]",
		Short: "Create a volume",
		Long: `Create the volume that CONFIG describes. With nodes, also write CONFIG and pick
the layout. An existing volume or file is never overwritten.`,
		Example: `  lrcfs init vol.json /mnt/disk{0..9}/lrcfs
  lrcfs init vol.json --survive 2 a b c d e f
  lrcfs init vol.json /mnt/disk/lrcfs sftp://user@host/srv/lrcfs s3://bucket/lrcfs
  lrcfs init vol.json --exposed-repairs 1 --watched data a b c d e`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return runInit(cmd, args[0], args[1:], asked) },
	}
	asked.addRequestFlags(cmd)
	asked.addPreferenceFlags(cmd)
	cmd.Flags().BoolVar(&asked.passphrase, "passphrase", false, "ask for a passphrase, which is then needed as well as the nodes; --passfile sets one too")
	cmd.Flags().StringVar(&asked.owner, "owner", "", "give the top directory to `USER[:GROUP]`, and not to whoever runs init")
	cmd.Flags().IntVar(&asked.format, "format", format.Version, "the storage format `N`; 1 has no cipher, and is for hosts that run release 1")
	return cmd
}

// newPassphrase returns nil unless a flag asks for one.
func (r initRequest) newPassphrase(cmd *cobra.Command) ([]byte, error) {
	path := passphraseOf(cmd).path
	switch {
	case path == "" && !r.passphrase:
		return nil, nil
	case r.format == 1:
		return nil, service.UsageError("format 1 has no passphrase; leave out --format")
	case path != "":
		return readPassfile(path)
	}
	return promptNew(cmd.Context(), "--passfile FILE")
}

func runInit(cmd *cobra.Command, path string, nodes []string, asked initRequest) error {
	if asked.format < 1 || asked.format > format.Version {
		return service.UsageError(fmt.Sprintf("--format takes 1 to %d, not %d", format.Version, asked.format))
	}
	if asked.owner == "" && cmd.Flags().Changed("owner") { // an unset variable must not mean root
		return service.UsageError("--owner is empty; name a user")
	}
	owner, err := parseOwner(asked.owner)
	if err != nil {
		return err
	}
	load := service.LoadConfig
	if len(nodes) > 0 {
		load = func(path string) (*config.Config, error) { return config.New(path, nodes) }
	}
	cfg, err := load(path)
	if err != nil {
		return err
	}
	if len(nodes) > 0 {
		cfg.SuitRemote()
	}
	var remarks []string
	if cfg.Code == nil {
		asked.nodes = len(cfg.Nodes)
		if !cmd.Flags().Changed("survive") {
			asked.Survive = lrc.DefaultRequest(asked.nodes).Survive
		}
		if cfg.Code, err = asked.pick(); err != nil {
			return err
		}
		remarks = asked.remarks(*cfg.Code, cmd.Flags().Changed("max-repair"))
	} else if slices.ContainsFunc(choiceFlags, cmd.Flags().Changed) {
		return cfg.Fault("code", "it fixes the layout, so the flags cannot", "remove the key or the flags")
	}
	figures, err := lrc.Describe(*cfg.Code)
	if err != nil {
		return err
	}
	o := service.CreateOptions{Log: newLog(zerolog.WarnLevel), Format: asked.format, WriteConfig: len(nodes) > 0, Owner: owner}
	if o.Passphrase, err = asked.newPassphrase(cmd); err != nil {
		return err
	}
	warnings, err := service.Create(cfg, *cfg.Code, o)
	if err != nil {
		return err
	}
	fmt.Printf("Created a volume: %s.\n", cfg.Code)
	fmt.Printf("Any %s may be lost, and %s of the space holds files.\n", count(figures.Distance-1, "node"), percent(figures.Usable()))
	fmt.Println(describeSecrecy(*cfg.Code, asked.format))
	if o.Passphrase != nil {
		fmt.Println("Even all the nodes reveal nothing without the passphrase. If it is lost, so are the files.")
	}
	if cfg.HasRemote() {
		fmt.Println(describeRemoteCosts(cfg, figures.Usable()))
	}
	fmt.Print(describeOwner(asked.owner, owner))
	fmt.Printf("Next: lrcfs mount %s DIR\n", text.Line(path))
	if len(nodes) > 0 && filepath.Ext(path) == "" {
		warnings = append(warnings, fmt.Sprintf("%q is the configuration file, and no node; the first argument is CONFIG", path))
	}
	warn(append(remarks, warnings...))
	return nil
}
