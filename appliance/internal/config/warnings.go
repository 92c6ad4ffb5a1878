package config

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/nearside/nearside/appliance/internal/human"
)

func warnings(config *Config) []string {
	var found []string
	warn := func(format string, args ...any) { found = append(found, human.Text(fmt.Sprintf(format, args...))) }

	if disk := diskSize(config.DataDir); disk > 0 && config.CacheSize > disk {
		warn("cache_size is %s, but the disk of %s holds only %s", human.Size(config.CacheSize), config.DataDir, human.Size(disk))
	}
	if !isLoopback(config.Listen.Admin) {
		warn("listen.admin is %s, which other machines can reach, and the admin API is not encrypted", config.Listen.Admin)
	}
	if cluster := config.Cluster; cluster != nil {
		if info, err := os.Stat(cluster.SecretFile); err == nil && info.Mode().Perm()&0o004 != 0 {
			warn("every user of this machine can read %s; chmod 600 it", cluster.SecretFile)
		}
		if portmap := config.Listen.Portmap; len(cluster.Addresses) > 0 && config.Has(Application) && portmap != "" && !ipOf(portmap).IsUnspecified() {
			warn("listen.portmap is %s, so hosts that mount a floating address must name the port", portmap)
		}
		if len(cluster.Peers) == 2 && slices.Contains(cluster.Peers, cluster.Listen) {
			warn("a cluster of two nodes stops when either one does; unless a third has joined, add a witness")
		}
	}
	for i, export := range config.Exports {
		if config.Cluster != nil && export.Home.Dir != "" && !isLoopback(config.Cluster.Listen) {
			warn("the home of %s is the folder %s, which must hold the same files on every gateway", export.Path, export.Home.Dir)
		}
		admitsOthers := slices.ContainsFunc(export.Clients, func(network netip.Prefix) bool { return !network.Addr().IsLoopback() })
		if !admitsOthers && config.Has(Application) && !isLoopback(config.Listen.NFS) {
			warn("export %s admits only loopback clients, though NFS listens on %s; add your hosts' network to its clients", export.Path, config.Listen.NFS)
		}
		if j := slices.IndexFunc(config.Exports[:i], func(other Export) bool { return homesOverlap(export.Home, other.Home) }); j >= 0 {
			warn("exports %s and %s share files at home; each caches them by itself, and sees the other's changes as a stranger's", config.Exports[j].Path, export.Path)
		}
	}
	return found
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// homesOverlap compares first servers only, which keeps a long list cheap.
func homesOverlap(a, b Home) bool { return nested(a.Identities()[0], b.Identities()[0]) }
