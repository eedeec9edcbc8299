package main

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	raidPeer = "gocryptfs on btrfs RAID 6"

	crowdRead     = "random 4 KiB read, 16 readers"
	lostCrowdRead = "random 4 KiB read, 16 readers, one node lost"
	helpersRead   = "rebuild a node: read from its helpers"

	helpers = 4
)

// onTenDisks runs work on lrcfs and then on its peer, each on fresh loop devices.
func (b bench) onTenDisks(prepare func(loop), work func(s subject, column string)) {
	for _, system := range []system{&lrcfs{}, gocryptfs{}} {
		h, column := home(filepath.Join(b.disk, system.name())), system.name()
		var disks []loop
		var devices, mounts []string
		for i := range nodes {
			disks = append(disks, newLoop(b.disk))
			devices = append(devices, disks[i].Name())
		}
		mount := func(device, dir, kind string) {
			check(os.MkdirAll(dir, 0o755))
			check(unix.Mount(device, dir, kind, 0, ""))
			mounts = append(mounts, dir)
		}
		if _, ours := system.(*lrcfs); ours {
			for i, device := range devices {
				run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)
				mount(device, h.node(i), "ext4")
			}
		} else {
			run("mkfs.btrfs", append([]string{"-q", "-d", "raid6", "-m", "raid1c3"}, devices...)...)
			mount(devices[0], h.path("cipher"), "btrfs")
			column = raidPeer
		}
		for _, disk := range disks {
			prepare(disk)
		}
		s := start(system, b.disk)
		work(s, column)
		s.unmount(h)
		for _, dir := range mounts {
			await("a disk to be let go", func() bool { return unix.Unmount(dir, 0) == nil })
		}
		for _, disk := range disks {
			check(disk.Close())
		}
		check(os.RemoveAll(h.path()))
	}
}

func (b bench) compareOnTenDisks() {
	r := results{}
	for range *rounds {
		b.onTenDisks(func(loop) {}, func(s subject, column string) {
			r.put(syncedWrite, column, syncedAppends(s, 1))
			r.put(seqWrite, column, writeInOrder(s, gib))
			r.put(seqRead, column, readInOrder(s, gib))
			r.put(randomRead, column, atRandom(s, gib, "read"))
		})
	}
	rows := []row{
		{seqWrite, "MiB/s", r.against(seqWrite, raidPeer), atLeast(2.5), "the peer"},
		{seqRead, "MiB/s", r.against(seqRead, raidPeer), atLeast(1.5), "the peer"},
		{randomRead, "/s", r.against(randomRead, raidPeer), atLeast(1), "the peer"},
		{syncedWrite, "/s", r.against(syncedWrite, raidPeer), atLeast(1), "the peer"},
	}
	r.print("Nodes on ten loop devices", []string{"lrcfs", raidPeer}, rows)
	b.chart.add("On ten loop devices, against "+raidPeer, "the peer", rows)
}

func (b bench) compareOnSlowDisks() {
	t, r := newThrottle(), results{}
	defer t.remove()
	for range *rounds {
		b.onTenDisks(t.slow, func(s subject, column string) {
			read := func(inOrder, byCrowd string) {
				s.chill()
				r.put(inOrder, column, fio(s, gib, "--rw=read", "--bs=1M", "--runtime=6")/mib)
				s.chill()
				r.put(byCrowd, column, fio(s, gib, "--rw=randread", "--bs=4k", "--runtime=6", "--numjobs=16", "--group_reporting")/4096)
			}
			fio(s, gib, "--rw=write", "--bs=1M")
			read(seqRead, crowdRead)
			if l, ours := s.system.(*lrcfs); ours {
				withoutNode(s, func() { read(lostRead, lostCrowdRead) })
				rate, cost := rebuildNode(s, l)
				r.put(helpersRead, column, rate*cost)
				r.put(peakMemory, column, float64(l.peak.Load())/1024)
			}
		})
	}
	ours := func(work string) float64 { return r.median(work, "lrcfs") }
	r.print(fmt.Sprintf("Nodes on ten disks of %d reads and %d MiB a second", slowReads, slowMiB), []string{"lrcfs", raidPeer}, []row{
		{crowdRead, "/s", r.against(crowdRead, raidPeer), atLeast(0.9), "the peer"},
		{seqRead, "MiB/s", ours(seqRead) / (nodes * slowMiB), atLeast(0.8), "the disks' sum"},
		{lostCrowdRead, "/s", ours(lostCrowdRead) / ours(crowdRead), atLeast(0.5), "healthy"},
		{lostRead, "MiB/s", ours(lostRead) / ours(seqRead), atLeast(0.5), "healthy"},
		{helpersRead, "MiB/s", ours(helpersRead) / (helpers * slowMiB), atLeast(0.8), "their sum"},
		{peakMemory, "MiB", ours(peakMemory), atMost(512), ""},
	})
	b.chart.add("On ten slow disks, against "+raidPeer, "", []row{
		{work: seqRead, result: r.against(seqRead, raidPeer)},
		{work: crowdRead, result: r.against(crowdRead, raidPeer)},
	})
}
