.PHONY: test-boot
# Debian 12 has the oldest kernel that is fully supported. SUITE=trixie-backports has one
# for the option syncfs.
SUITE ?= bookworm
GUEST := bin/tools/boot-$(SUITE).tar
DEBIAN := $(SUITE:-backports=)
WITH_BACKPORTS := --aptopt='APT::Default-Release "$(SUITE)"' \
	--setup-hook='sed -n "1s/ $(DEBIAN) / $(SUITE) /p" "$$1/etc/apt/sources.list" > "$$1/etc/apt/sources.list.d/backports.list"'

test-boot: $(GUEST) bin/lrcfs
	$(call need,qemu-system-x86 e2fsprogs)
	packaging/package $(VERSION) amd64
	$(SUDO) test/boot/run $(GUEST) dist/lrcfs_$(VERSION)_amd64.deb

$(GUEST):
	$(call need,mmdebstrap)
	mkdir -p $(@D)
	$(SUDO) mmdebstrap --quiet --variant=minbase --format=tar $(if $(filter %-backports,$(SUITE)),$(WITH_BACKPORTS)) $(DEBIAN) $@.part \
		--include=systemd-sysv,dbus,udev,kmod,linux-image-amd64,sudo,fuse3,nfs-kernel-server,samba,samba-vfs-modules,smbclient
	mv $@.part $@
