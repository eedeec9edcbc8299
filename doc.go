// Package lrcfs reads and looks after lrcfs volumes from Go, with no need for FUSE.
//
// Start with [Open], which takes the configuration file that "lrcfs init" wrote.
// [Volume.FS] then gives the files as an [io/fs.FS], and [Volume.Snapshot] those
// of a snapshot. [Volume.Status], [Volume.Repair], [Volume.Scrub] and
// [Volume.Mount] do what the commands of those names do. Files are changed only
// through a mount.
//
// One process at a time holds a volume's nodes. If another does, such as a mount,
// calls are passed to it, and need the same user or root. Otherwise this process
// holds the nodes, answers other readers, and makes way when a mount or a command
// needs them. Open files stay valid through all such changes.
package lrcfs
