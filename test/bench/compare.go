package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/lrcfs/lrcfs/gf"
)

const (
	seqWrite    = "sequential write"
	seqRead     = "sequential read"
	lostRead    = "sequential read, one node lost"
	randomRead  = "random 4 KiB read"
	randomWrite = "random 4 KiB write"
	syncedWrite = "4 KiB write with fsync"
	agedWrite   = "4 KiB write with fsync, into an aged file"
	unpackTree  = "unpack"
	packTree    = "pack"
	listTree    = "ls -lR"
	removeTree  = "remove"
	rebuildRate = "rebuild a node"
	rebuildCost = "bytes read per byte rebuilt"
)

func (b bench) compareInMemory() {
	archive, r := b.archive(*source), results{}
	for range *rounds {
		for _, system := range []system{&lrcfs{}, gocryptfs{}, bare{}} {
			s := start(system, b.memory)
			r.add(seqWrite, s, writeInOrder(s, gib))
			r.add(seqRead, s, readInOrder(s, gib))
			if _, ours := system.(*lrcfs); ours {
				withoutNode(s, func() { r.add(lostRead, s, readInOrder(s, gib)) })
			}
			r.add(randomRead, s, atRandom(s, gib, "read"))
			r.add(randomWrite, s, atRandom(s, gib, "write"))
			s.remove()

			s = start(system, b.memory)
			r.add(agedWrite, s, syncedOverwrites(s))
			s.remove()

			s = start(system, b.memory)
			r.add(unpackTree, s, unpack(s, archive))
			r.add(packTree, s, cold(s, "tar -cf - . | cat >/dev/null")) // tar reads nothing if it sees /dev/null
			r.add(listTree, s, cold(s, "ls -lR >/dev/null"))
			r.add(removeTree, s, cold(s, "rm -rf ./*"))
			s.remove()
		}
	}
	const rival = "gocryptfs"
	writeTarget := 1.3
	if strings.HasPrefix(gf.Kernel(), "gfni") {
		writeTarget = 2
	}
	rows := []row{
		{seqWrite, "MiB/s", r.against(seqWrite, rival), atLeast(writeTarget), rival},
		{seqRead, "MiB/s", r.against(seqRead, rival), atLeast(1.2), rival},
		{lostRead, "MiB/s", r.median(lostRead, "lrcfs") / r.median(seqRead, "lrcfs"), atLeast(0.7), "healthy"},
		{randomRead, "/s", r.against(randomRead, rival), atLeast(1.1), rival},
		{randomWrite, "/s", r.against(randomWrite, rival), atLeast(2), rival},
		{agedWrite, "/s", r.against(agedWrite, rival), atLeast(0.5), rival},
		{unpackTree, "s", 1 / r.against(unpackTree, rival), atLeast(1.5), rival},
		{packTree, "s", 1 / r.against(packTree, rival), atLeast(1.5), rival},
		{listTree, "s", 1 / r.against(listTree, rival), atLeast(1.5), rival},
		{removeTree, "s", 1 / r.against(removeTree, rival), atLeast(1.5), rival},
	}
	r.print("Nodes on tmpfs", []string{"lrcfs", rival, "bare"}, rows)
	b.chart.add("On tmpfs, against gocryptfs", rival, rows)
}

// withoutNode covers a node as an unplugged disk would leave it, since
// a deleted one would be rebuilt during the read.
func withoutNode(s subject, read func()) {
	s.unmount(s.home)
	mountTmpfs(s.node(2))
	s.mount(s.home)
	read()
	s.unmount(s.home)
	run("umount", s.node(2))
	s.mount(s.home)
}

func (b bench) compareOnDisk() {
	startGlusterd(b.memory)
	archive, r := b.archive(filepath.Join(*source, "crypto")), results{}
	for range *rounds {
		for _, system := range []system{&lrcfs{}, gluster{}, bare{}} {
			s, size, logs := start(system, b.disk), int64(gib), 1
			switch system.(type) {
			case gluster:
				size = 512 * mib
			case bare:
				size, logs = 2.5*gib, nodes // what lrcfs asks of it
			}
			r.add(syncedWrite, s, syncedAppends(s, logs))
			r.add(seqWrite, s, writeInOrder(s, size))
			r.add(seqRead, s, readInOrder(s, size))
			if h, ok := system.(healer); ok {
				rate, cost := rebuildNode(s, h)
				r.add(rebuildRate, s, rate)
				r.add(rebuildCost, s, cost)
			}
			r.add(randomRead, s, atRandom(s, size, "read"))
			r.add(randomWrite, s, atRandom(s, size, "write"))
			check(os.Remove(filepath.Join(s.mnt(), "big")))
			s.chill()
			r.add(unpackTree, s, unpack(s, archive))
			if g, ok := system.(gluster); ok {
				g.destroy()
			}
			s.remove()
		}
	}
	const rival = "GlusterFS"
	r.print("Nodes on one disk", []string{"lrcfs", rival, "bare"}, []row{
		{seqWrite, "MiB/s", 2.5 * r.against(seqWrite, "bare"), atLeast(0.8), "bare / 2.5"},
		{syncedWrite, "/s", r.against(syncedWrite, "bare"), atLeast(0.7), "bare, ten files"},
		{seqWrite, "MiB/s", r.against(seqWrite, rival), atLeast(4), rival},
		{seqRead, "MiB/s", r.against(seqRead, rival), atLeast(4), rival},
		{randomRead, "/s", r.against(randomRead, rival), atLeast(4), rival},
		{randomWrite, "/s", r.against(randomWrite, rival), atLeast(4), rival},
		{unpackTree, "s", 1 / r.against(unpackTree, rival), atLeast(4), rival},
		{rebuildRate, "MiB/s", r.against(rebuildRate, rival), atLeast(10), rival},
		{rebuildCost, "", r.median(rebuildCost, "lrcfs"), atMost(2.5), ""},
	})
}
