package s3

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// unsentAtMost keeps the kernel from taking megabytes of an upload at once, after which
// no progress would show for minutes.
const unsentAtMost = 64 << 10

func newTransport() *http.Transport {
	dialer := &net.Dialer{Control: func(_, address string, socket syscall.RawConn) error {
		if err := checkAddress(address); err != nil {
			return err
		}
		return socket.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentAtMost) // it only sharpens deadlines
		})
	}}
	return &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         dialer.DialContext,
		TLSHandshakeTimeout: time.Minute, // a handshake outlives the request that began it
		MaxIdleConnsPerHost: 32,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}
}

// metadataRanges are where clouds hand out a machine's own credentials.
var metadataRanges = []netip.Prefix{
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("100.100.100.200/32"),
	netip.MustParsePrefix("fd00:ec2::/32"),
	netip.MustParsePrefix("fd20:ce::254/128"),
}

// checkAddress sees what a name resolved to, before any packet is sent there.
func checkAddress(address string) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	return checkIP(to.Addr())
}

// checkHost is for a request through a proxy, whose address is all that the dialler sees.
func checkHost(host string) error {
	if ip, err := netip.ParseAddr(host); err == nil {
		return checkIP(ip)
	}
	return nil
}

func checkIP(ip netip.Addr) error {
	ip = ip.Unmap().WithZone("")
	if slices.ContainsFunc(metadataRanges, func(p netip.Prefix) bool { return p.Contains(ip) }) {
		return unfit(fmt.Sprintf("%s is a link-local or metadata address, which lrcfs never contacts", ip))
	}
	return nil
}
