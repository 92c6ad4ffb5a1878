package config

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	maxPeers     = 64
	maxCopies    = 8
	maxAddresses = 64

	exampleClusterAddress = "192.0.2.11:7049" // its port is the default
)

// Cluster is how a node works with others.
type Cluster struct {
	Listen      string // host:port, at which the others reach this node
	Peers       []string
	SecretFile  string // absolute
	Secret      Secret
	Copies      int
	Roles       []Role // sorted
	TooFewNodes TooFewNodes
	Addresses   []netip.Prefix // floating; each keeps its host bits
	Interface   string         // empty for the one whose subnet holds the address
}

// Role is a job that a node does.
type Role string

// A node serves hosts, talks to home, or only votes.
const (
	Application Role = "application"
	Gateway     Role = "gateway"
	Witness     Role = "witness"
)

// TooFewNodes says what a write does when it cannot have all its copies.
type TooFewNodes string

// The write is taken with fewer copies, or refused.
const (
	Continue TooFewNodes = "continue"
	Refuse   TooFewNodes = "refuse"
)

// Has reports whether the node has a role. A lone node has all but Witness.
func (c *Config) Has(role Role) bool {
	if c.Cluster == nil {
		return role != Witness
	}
	return slices.Contains(c.Cluster.Roles, role)
}

func (r *reader) cluster(v value, listen Listen) *Cluster {
	if v.node == nil || isNull(v.node) {
		return nil
	}
	cluster := &Cluster{Copies: 2, Roles: []Role{Application, Gateway}, TooFewNodes: Continue}
	fields := r.mapping(v, clusterSection)
	if fields == nil {
		return cluster
	}
	for _, required := range [][2]string{
		{"listen", "the address at which other nodes reach this one, such as " + exampleClusterAddress},
		{"peers", "the cluster.listen of each founder, the same on all nodes"},
		{"secret_file", "a file that is the same on all nodes; " + secretRecipe},
	} {
		if name := required[0]; fields[name].node == nil {
			r.refuse(orAt(fields[name], v, name), "required: %s", required[1])
		}
	}
	set(r, fields["listen"], &cluster.Listen, parseClusterAddress)
	cluster.Peers = r.peers(fields["peers"], cluster.Listen)
	set(r, fields["secret_file"], &cluster.Secret, func(text string) (secret Secret, err error) {
		if cluster.SecretFile, err = r.parseLocalPath(text); err != nil {
			return nil, err
		}
		return readSecret(cluster.SecretFile, text)
	})
	set(r, fields["copies"], &cluster.Copies, parseCopies)
	set(r, fields["too_few_nodes"], &cluster.TooFewNodes, choice([]TooFewNodes{Continue, Refuse}))
	if fields["roles"].node != nil {
		cluster.Roles = r.roles(fields["roles"])
	}
	cluster.Addresses = r.floatingAddresses(fields["addresses"], cluster, listen)
	if set(r, fields["interface"], &cluster.Interface, parseInterface) && fields["addresses"].node == nil {
		r.refuse(fields["interface"], "this says where floating addresses go, but cluster.addresses lists none")
	}

	others := [][2]string{{"admin", listen.Admin}}
	if slices.Contains(cluster.Roles, Application) {
		others = append(others, [2]string{"nfs", listen.NFS}, [2]string{"portmap", listen.Portmap})
	}
	for _, other := range others {
		if addressesClash(cluster.Listen, other[1]) {
			r.refuse(fields["listen"], "%s takes the same port as listen.%s, %s", cluster.Listen, other[0], other[1])
		}
	}
	return cluster
}

// words is list for items that never hold a comma or a space, so that "a, b"
// without its brackets is two of them.
func (r *reader) words(v value, limit int) []value {
	var words []value
	for _, item := range r.list(v, limit) {
		parts := splitWords(item.node.Value)
		if _, err := scalarText(item.node); err != nil || len(parts) < 2 {
			words = append(words, item)
			continue
		}
		for _, part := range parts {
			words = append(words, value{node: &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: part}, key: item.key, line: item.line})
		}
	}
	if len(words) > limit {
		r.refuse(v, "the list has %d items; the limit is %d", len(words), limit)
		return nil
	}
	return words
}

func parseClusterAddress(text string) (string, error) {
	if _, err := parseHost(text); err == nil && !strings.Contains(text, ":") {
		text += ":" + portOf(exampleClusterAddress)
	}
	address, err := addressParser(exampleClusterAddress)(text)
	switch {
	case strings.Trim(text, "0123456789") == "":
		return "", fmt.Errorf("%s has no host; write host:port, such as %s", text, exampleClusterAddress)
	case err != nil:
		return "", err
	case ipOf(address).IsUnspecified() || ipOf(address).IsMulticast():
		return "", fmt.Errorf("other nodes cannot call %s; give one machine's own address, such as %s", address, exampleClusterAddress)
	case portOf(address) == "0":
		return "", fmt.Errorf("other nodes cannot call port 0; give a fixed one, such as %s", portOf(exampleClusterAddress))
	}
	return address, nil
}

// ipOf is the zero address where the host is a name.
func ipOf(address string) netip.Addr {
	parsed, _ := netip.ParseAddrPort(address)
	return parsed.Addr()
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

func (r *reader) peers(v value, self string) []string {
	var peers []string
	for _, item := range r.words(v, maxPeers) {
		var peer string
		switch {
		case !set(r, item, &peer, parseClusterAddress):
		case slices.Contains(peers, peer):
			r.refuse(item, "%s is listed twice", peer)
		case isLoopback(self) && ipOf(peer).IsValid() && !isLoopback(peer):
			r.refuse(item, "%s cannot call this node, whose cluster.listen is the loopback address %s", peer, self)
		default:
			peers = append(peers, peer)
		}
	}
	return peers
}

func parseCopies(text string) (int, error) {
	copies, err := strconv.Atoi(text)
	if err != nil || copies < 1 || copies > maxCopies {
		return 0, fmt.Errorf("%q is not a whole number from 1 to %d", text, maxCopies)
	}
	return copies, nil
}

func (r *reader) roles(v value) []Role {
	var roles []Role
	for _, item := range r.words(v, maxPeers) {
		var role Role
		if set(r, item, &role, choice([]Role{Application, Gateway, Witness})) {
			roles = append(roles, role)
		}
	}
	slices.Sort(roles)
	if roles = slices.Compact(roles); len(roles) > 1 && slices.Contains(roles, Witness) {
		r.refuse(v, "a witness only votes, so it can have no other role; every node votes, so leave witness out")
	}
	return roles
}

func (r *reader) floatingAddresses(v value, cluster *Cluster, listen Listen) []netip.Prefix {
	var addresses []netip.Prefix
	for _, item := range r.words(v, maxAddresses) {
		var address netip.Prefix
		if !set(r, item, &address, parseFloatingAddress) {
			continue
		}
		ip := address.Addr()
		isIt := func(other string) bool { return ipOf(other) == ip }
		switch {
		case slices.ContainsFunc(addresses, func(other netip.Prefix) bool { return other.Addr() == ip }):
			r.refuse(item, "%s is listed twice", ip)
		case isIt(cluster.Listen) || slices.ContainsFunc(cluster.Peers, isIt):
			r.refuse(item, "%s is a node's own address; a floating address must be one that no machine has", ip)
		case slices.Contains(cluster.Roles, Application) && !ipOf(listen.NFS).IsUnspecified():
			r.refuse(v, "listen.nfs is %s, which cannot receive calls to floating addresses; make it 0.0.0.0:%s", listen.NFS, portOf(listen.NFS))
		case slices.Contains(cluster.Roles, Application) && portOf(listen.NFS) == "0":
			r.refuse(v, "a client that moves to another node must find NFS on the same port, so listen.nfs cannot have port 0")
		}
		addresses = append(addresses, address)
	}
	return addresses
}

func parseFloatingAddress(text string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(text); err == nil && ip.Zone() == "" {
		return netip.Prefix{}, fmt.Errorf("%s needs its subnet's prefix length, as in %[1]s/%d", ip, min(64, ip.BitLen()-8))
	}
	address, err := netip.ParsePrefix(text)
	ip := address.Addr()
	hasHosts := ip.BitLen()-address.Bits() > 1
	switch {
	case err != nil || ip.Is4In6() || address.Bits() == 0:
		return netip.Prefix{}, fmt.Errorf("%q is not an IP address with a prefix length, such as 192.0.2.10/24", text)
	case !ip.IsGlobalUnicast() && !ip.IsLoopback():
		return netip.Prefix{}, fmt.Errorf("hosts cannot mount from %s; use an ordinary address of their network", ip)
	case hasHosts && address == address.Masked():
		return netip.Prefix{}, fmt.Errorf("%s is a network; give a free address in it", address)
	case hasHosts && ip.Is4() && !address.Contains(ip.Next()):
		return netip.Prefix{}, fmt.Errorf("%s is its network's broadcast address; give a free address", address)
	}
	return address, nil
}

func parseInterface(text string) (string, error) {
	const longest = 127 // of an alternative name in Linux
	if len(text) > longest || strings.ContainsAny(text, "/: ") {
		return "", fmt.Errorf(`%q is not the name of a network interface; "ip link" lists them`, text)
	}
	return text, nil
}

// Agreed spells the settings that all nodes but witnesses must share, in one
// way however the file spelled them. Nodes compare these texts, so their form
// must not change.
func (c *Config) Agreed() map[string]string {
	if c.Cluster == nil || c.Has(Witness) {
		return nil
	}
	agreed := map[string]string{
		"cluster.copies":        strconv.Itoa(c.Cluster.Copies),
		"cluster.too_few_nodes": string(c.Cluster.TooFewNodes),
		"cluster.addresses":     asSet(spell(c.Cluster.Addresses)),
	}
	for _, e := range c.Exports {
		agreed["export "+e.Path] = fmt.Sprintf("home: %s, mode: %s, validity_lag: %v, sync_lag: %v, offline: %s, conflicts: %s, clients: %s, root_squash: %t",
			asSet(e.Home.Identities()), e.Mode, e.ValidityLag, e.SyncLag, e.Offline, e.Conflicts, asSet(spell(e.Clients)), e.RootSquash)
	}
	return agreed
}

func asSet(texts []string) string {
	return "[" + strings.Join(slices.Compact(slices.Sorted(slices.Values(texts))), ", ") + "]"
}

func spell(prefixes []netip.Prefix) []string {
	texts := make([]string, len(prefixes))
	for i, prefix := range prefixes {
		texts[i] = prefix.String()
	}
	return texts
}
