package main

import (
	"fmt"
	"math"
	"os"
	"os/user"
	"strconv"
	"strings"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// parseOwner takes USER or USER:GROUP, each a name or a number. Empty means ourselves.
func parseOwner(typed string) (volume.Owner, error) {
	if typed == "" {
		return volume.Owner{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}, nil
	}
	name, group, _ := strings.Cut(typed, ":")
	account, err := user.Lookup(name)
	if err != nil {
		account, err = user.LookupId(name)
	}
	if err != nil { // a number needs no account
		account = &user.User{Uid: name, Gid: name}
	}
	if group != "" {
		account.Gid = group
		if known, err := user.LookupGroup(group); err == nil {
			account.Gid = known.Gid
		}
	}
	uid, err := parseID("user", account.Uid)
	if err != nil {
		return volume.Owner{}, err
	}
	gid, err := parseID("group", account.Gid)
	return volume.Owner{UID: uid, GID: gid}, err
}

func parseID(kind, typed string) (uint32, error) {
	id, err := strconv.ParseUint(typed, 10, 32)
	if err != nil || id == math.MaxUint32 {
		return 0, service.UsageError(fmt.Sprintf("--owner: there is no %s %q in this host's files; give a name or a number", kind, typed))
	}
	return uint32(id), nil
}

// describeOwner is silent where nobody could be in doubt.
func describeOwner(typed string, owner volume.Owner) string {
	caller := os.Getenv("SUDO_USER")
	switch {
	case typed != "":
		sentence := fmt.Sprintf("The top directory belongs to %s (%d:%d).", text.Line(typed), owner.UID, owner.GID)
		if owner.UID != uint32(os.Geteuid()) {
			sentence += " Mount with -o allow_other to let that user in."
		}
		return sentence + "\n"
	case caller != "" && caller != "root" && owner.UID == 0:
		return fmt.Sprintf("The top directory belongs to root, and not to %s, since init had no --owner; chown it once it is mounted.\n", text.Line(caller))
	}
	return ""
}
