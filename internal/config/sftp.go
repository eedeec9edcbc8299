package config

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	sftpScheme = "sftp://"
	sftpForm   = "write sftp://user@host:22/srv/lrcfs; the user and the port are optional"
)

// ssh may put a host or a user into a ProxyCommand, which a shell reads. So these have no
// character that means anything to a shell, and cannot pass for an option.
var (
	hostSyntax = regexp.MustCompile(`^\w[\w.-]{0,252}$`)
	userSyntax = regexp.MustCompile(`^\w[\w.@-]{0,254}$`)
	// scpSyntax is user@host:path, which is also the name of a local directory.
	scpSyntax = regexp.MustCompile(`^([^/:]+@(?:\[[^/]+\]|[^/:]+)):(.*)$|^([^/:]+):([/~].*)$`)
)

// SFTP is the location of a node on a machine that ssh reaches.
type SFTP struct {
	User string // may be empty
	Host string
	Port string // may be empty
	Path string // clean; relative if it is below the user's home
}

// IsSFTP reports whether a node's location is reached by ssh.
func IsSFTP(location string) bool { return hasScheme(location, sftpScheme) }

// IsRemote reports whether a node's location is anything but a local directory.
func IsRemote(location string) bool { return IsS3(location) || IsSFTP(location) }

func hasScheme(location, scheme string) bool {
	return strings.EqualFold(location[:min(len(location), len(scheme))], scheme)
}

// Keeper returns the host that has a remote node in its hands, or "" for a directory.
func Keeper(location string) string {
	if s3, err := parseS3(location); err == nil {
		return s3.Host()
	}
	sftp, _ := parseSFTP(location)
	return strings.ToLower(sftp.Host)
}

// ParseSFTP takes a location apart. Its errors never quote the location, which
// may hold a password.
func ParseSFTP(location string) (SFTP, error) {
	sftp, err := parseSFTP(location)
	if err != nil {
		return SFTP{}, errors.New(err.Problem + "; " + err.Remedy)
	}
	return sftp, nil
}

func parseSFTP(location string) (SFTP, *Error) {
	u, err := url.Parse(location)
	if err != nil || !IsSFTP(location) || !isPlain(location) {
		return SFTP{}, fault("this is not a valid SFTP location", sftpForm)
	}
	s := SFTP{User: u.User.Username(), Host: u.Hostname(), Port: u.Port(), Path: path.Clean(u.Path)}
	_, hasPassword := u.User.Password()
	ip, notIP := netip.ParseAddr(s.Host)
	port, notPort := strconv.ParseUint(s.Port, 10, 16)
	switch {
	case hasPassword:
		return SFTP{}, fault("an SFTP location must not hold a password", "log in with a key; ssh-copy-id installs one")
	case strings.ContainsAny(location, "?#"):
		return SFTP{}, fault("an SFTP location takes no options", "set them in ~/.ssh/config; in a path, write %3F for ? and %23 for #")
	case !hostSyntax.MatchString(s.Host) && (notIP != nil || ip.Zone() != ""):
		return SFTP{}, fault("the SFTP host's name is not valid", sftpForm)
	case u.User != nil && !userSyntax.MatchString(s.User):
		return SFTP{}, fault("the SFTP user's name is not valid", "use letters, digits and _ . @ -, or set User in ~/.ssh/config")
	case s.Port != "" && (notPort != nil || port == 0):
		return SFTP{}, fault("the SFTP port is not from 1 to 65535", sftpForm)
	case u.Path == "" || !isPlain(u.Path) || len(u.Path) > maxPath || slices.Contains(strings.Split(u.Path, "/"), ".."):
		return SFTP{}, fault("the SFTP location does not end in a plain path", sftpForm+", and /~/ starts a path in the user's home")
	}
	if below, ok := strings.CutPrefix(s.Path+"/", "/~/"); ok {
		s.Path = path.Clean(below)
	}
	return s, nil
}

// canonical spells a place alike however it was written. The user counts, since a
// server may give each a root of their own.
func (s SFTP) canonical() string {
	port, _ := strconv.Atoi(s.Port) // 0 if there is none
	if port == 22 {
		port = 0
	}
	dir := s.Path
	if !path.IsAbs(dir) {
		dir = path.Join("/~", dir)
	}
	return fmt.Sprintf("sftp:%s@%s:%d|%s", s.User, strings.ToLower(s.Host), port, dir)
}

// CheckNewNode refuses a path that is written as scp would take it. A volume that has such
// a directory keeps it.
func CheckNewNode(written string) error {
	if err := checkNotSCP(written); err != nil {
		return errors.New(err.Problem + "; " + err.Remedy)
	}
	return nil
}

func checkNotSCP(written string) *Error {
	parts := scpSyntax.FindStringSubmatch(written)
	if parts == nil || urlSyntax.MatchString(written) && strings.Contains(written, "://") {
		return nil
	}
	host, dir := parts[1]+parts[3], parts[2]+parts[4]
	if !path.IsAbs(dir) {
		dir = "/~/" + strings.TrimLeft(dir, "~/")
	}
	return fault(fmt.Sprintf("%q is how scp names another machine", written),
		fmt.Sprintf("write %q, or put ./ in front of it to mean a local directory", sftpScheme+host+dir))
}

// CheckNewNodes is CheckNewNode for the nodes that are not among those in use.
func (c *Config) CheckNewNodes(inUse []string) error {
	for i, location := range c.Nodes {
		if err := checkNotSCP(c.written[location]); err != nil && !slices.Contains(inUse, location) {
			return err.under(nodeKey(i)).in(c.Path)
		}
	}
	return nil
}
