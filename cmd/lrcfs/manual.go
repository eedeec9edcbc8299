package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manualEnd is the part of the page that the commands do not know.
const manualEnd = `.SH ENVIRONMENT
.TP
.B LRCFS_LOG
The least level to log: debug, info, warn or error.
.TP
.B LRCFS_KERNEL
The vector kernel to use in place of the fastest: gfni, gfni256, avx2, neon or portable.
.TP
.BR AWS_ACCESS_KEY_ID ", " AWS_SECRET_ACCESS_KEY
Credentials for S3 nodes that name no profile.
.SH FILES
.TP
.I CONFIG
A JSON object. Only the list \fBnodes\fR is required.
.TP
.IB INDEX /lrcfs.log
The log of a background mount. Unless the key \fBindex\fR says otherwise, the
index of vol.json is vol.index.
.TP
.I /etc/fstab
.nf
/var/lib/lrcfs/vol.json /mnt/vol fuse.lrcfs allow_other,nofail,_netdev 0 0
.fi
.SH SEE ALSO
.BR mount (8),
.BR fusermount3 (1),
and the manual in share/doc/lrcfs, beginning with usage.md.
`

func newManual() *cobra.Command {
	return &cobra.Command{
		Use:    "man",
		Short:  "Print the manual page, in roff",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Print(manual(cmd.Root()))
			return err
		},
	}
}

// manual puts every command on one page, in the words of its help.
func manual(root *cobra.Command) string {
	var b strings.Builder
	fmt.Fprintf(&b, ".TH LRCFS 1 \"\" \"lrcfs %s\"\n.nh\n.ad l\n", roff(releaseName()))
	fmt.Fprintf(&b, ".SH NAME\nlrcfs \\- %s\n", roff(root.Short))
	fmt.Fprintf(&b, ".SH SYNOPSIS\n.B lrcfs\n.I COMMAND\n[\\fIARGUMENT\\fR...] [\\fIFLAG\\fR...]\n.SH DESCRIPTION\n")
	root.InitDefaultHelpFlag()
	root.InitDefaultVersionFlag()
	writeManualEntry(&b, root)
	b.WriteString(".SH COMMANDS\n")
	writeManualCommands(&b, root)
	return b.String() + manualEnd
}

func writeManualCommands(b *strings.Builder, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		fmt.Fprintf(b, ".SS \"%s %s\"\n", parent.CommandPath(), roff(cmd.Use))
		writeManualEntry(b, cmd)
		if cmd.Name() != "completion" { // the library's pages on each shell are long
			writeManualCommands(b, cmd)
		}
	}
}

func writeManualEntry(b *strings.Builder, cmd *cobra.Command) {
	fmt.Fprintln(b, strings.ReplaceAll(roff(cmp.Or(cmd.Long, cmd.Short+".")), "\n\n", "\n.PP\n"))
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(f)
		b.WriteString(".TP\n")
		if f.Shorthand != "" {
			fmt.Fprintf(b, `\fB\-%s\fR, `, f.Shorthand)
		}
		fmt.Fprintf(b, `\fB\-\-%s\fR`, roff(f.Name))
		if value != "" {
			fmt.Fprintf(b, ` \fI%s\fR`, roff(value))
		}
		if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(b, "\n%s\n", roff(usage))
	})
	if cmd.Example != "" {
		fmt.Fprintf(b, ".PP\n.nf\n%s\n.fi\n", roff(cmd.Example))
	}
}

var roffNames = map[rune]string{'-': `\-`, '\\': `\e`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '^': `\(ha`, '~': `\(ti`}

// roff makes text stand for itself.
func roff(s string) string {
	var b strings.Builder
	for i, r := range s {
		switch {
		case r == '.' && (i == 0 || s[i-1] == '\n'):
			b.WriteString(`\&.`)
		case roffNames[r] != "":
			b.WriteString(roffNames[r])
		case r > '~':
			fmt.Fprintf(&b, `\[u%04X]`, r)
		default:
			b.WriteRune(r)
		}
	}
	return b.String()
}
