package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/nearside/nearside/appliance/internal/human"
)

const maxNameLen = 253 // as for a host name

func parseName(text string) (string, error) {
	if len(text) > maxNameLen {
		return "", fmt.Errorf("a name may have %d bytes at most", maxNameLen)
	}
	return text, nil
}

func parseCacheSize(text string) (int64, error) {
	size, err := human.ParseSize(text)
	if err == nil && size < MinCacheSize {
		err = fmt.Errorf("%q is %s, and the cache needs at least %s", text, human.Size(size), human.Size(MinCacheSize))
	}
	return size, err
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "y", "on", "1":
		return true, nil
	case "false", "no", "n", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

// choice parses one of a few fixed words. The planned ones are refused by name.
func choice[T ~string](supported []T, planned ...string) func(string) (T, error) {
	var words []string
	for _, word := range supported {
		words = append(words, string(word))
	}
	return func(text string) (T, error) {
		word := strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(text))
		use := strings.Join(words, " or ")
		if slices.Contains(words, word) {
			return T(word), nil
		}
		if slices.Contains(planned, word) {
			return "", fmt.Errorf("%s is not supported yet; use %s", word, use)
		}
		if best, likely := nearest(word, words); likely && len(words) > 1 {
			return "", fmt.Errorf("%q is not %s; did you mean %q?", text, use, best)
		}
		return "", fmt.Errorf("%q is not known; use %s", text, use)
	}
}

func parseExportPath(text string) (string, error) {
	switch {
	case !strings.HasPrefix(text, "/"):
		return "", fmt.Errorf("%q must start with a slash: it is the path that clients mount, such as /vms", text)
	case slices.Contains(strings.Split(text, "/"), ".."):
		return "", fmt.Errorf(`%q may not contain ".."`, text)
	case len(text) > maxExportPath:
		return "", fmt.Errorf("clients cannot mount a path of more than %d bytes", maxExportPath)
	}
	return path.Clean(text), nil
}

// nested reports whether two clean, absolute paths are the same, or one is
// inside the other.
func nested(a, b string) bool {
	a, b = strings.TrimSuffix(a, "/")+"/", strings.TrimSuffix(b, "/")+"/"
	return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
}

var (
	hostNamePattern = regexp.MustCompile(`^[a-z0-9_][a-z0-9_-]*(\.[a-z0-9_-]+)*\.?$`)
	numericPattern  = regexp.MustCompile(`^[0-9.]+$`)
)

// parseHost returns the one spelling of a host name or address.
func parseHost(text string) (string, error) {
	if address, err := netip.ParseAddr(text); err == nil {
		return address.Unmap().String(), nil
	}
	host := strings.ToLower(text)
	if len(host) > maxNameLen || !hostNamePattern.MatchString(host) || numericPattern.MatchString(host) {
		return "", fmt.Errorf("%q is neither a host name nor an IP address", text)
	}
	return host, nil
}

func parsePort(text string, lowest int) (int, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || int(port) < lowest {
		return 0, fmt.Errorf("%q is not a port from %d to 65535", text, lowest)
	}
	return int(port), nil
}

// addressParser parses host:port. A port or an IP address alone takes the
// other half from the default.
func addressParser(defaultAddress string) func(string) (string, error) {
	defaultHost, defaultPort, _ := net.SplitHostPort(defaultAddress)
	return func(text string) (string, error) {
		host, portText, err := net.SplitHostPort(text)
		if err != nil {
			bare := strings.Trim(text, "[]")
			_, notIP := netip.ParseAddr(bare)
			switch {
			case notIP == nil || strings.EqualFold(bare, "localhost"):
				host, portText = bare, defaultPort
			case strings.Trim(text, "0123456789") == "":
				host, portText = defaultHost, text
			default:
				return "", fmt.Errorf("%q is not an address; write host:port, such as %s", text, defaultAddress)
			}
		}
		if host == "" || host == "*" {
			host = "0.0.0.0"
		}
		if host, err = parseHost(host); err != nil {
			return "", err
		}
		port, err := parsePort(portText, 0)
		return net.JoinHostPort(host, strconv.Itoa(port)), err
	}
}

func parsePortmap(text string) (string, error) {
	if on, err := parseBool(text); err == nil {
		if on {
			return DefaultPortmap, nil
		}
		return "", nil
	}
	address, err := addressParser(DefaultPortmap)(text)
	if err != nil {
		return "", fmt.Errorf("%w, or off", err)
	}
	if strings.HasSuffix(address, ":0") {
		return "", errors.New("no client could find a portmapper on port 0; give a port, or off")
	}
	return address, nil
}

// addressesClash reports whether two listeners would want the same socket.
func addressesClash(a, b string) bool {
	hostA, portA, errA := net.SplitHostPort(a)
	hostB, portB, errB := net.SplitHostPort(b)
	if errA != nil || errB != nil || portA != portB || portA == "0" {
		return false
	}
	return hostA == hostB || net.ParseIP(hostA).IsUnspecified() || net.ParseIP(hostB).IsUnspecified()
}

func splitWords(text string) []string {
	return strings.FieldsFunc(text, func(c rune) bool { return c == ',' || unicode.IsSpace(c) })
}

// parseClients reads addresses and networks, set apart by commas or spaces.
func parseClients(text string) ([]netip.Prefix, error) {
	words := splitWords(text)
	if len(words) == 0 {
		return nil, errors.New("the value is missing")
	}
	networks := make([]netip.Prefix, len(words))
	for i, word := range words {
		network, err := parseNetwork(word)
		if err != nil {
			return nil, err
		}
		networks[i] = network
	}
	return networks, nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	if text == "*" {
		return netip.Prefix{}, errors.New(`to admit everyone, write [0.0.0.0/0, "::/0"]`)
	}
	network, err := netip.ParsePrefix(text)
	if address, notIP := netip.ParseAddr(strings.Trim(text, "[]")); notIP == nil && address.Zone() == "" {
		network, err = address.Prefix(address.BitLen())
	}
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%q is neither an IP address nor a network such as 192.0.2.0/24; host names and wildcards are not supported", text)
	}
	if address := network.Addr(); address.Is4In6() && network.Bits() >= 96 {
		network = netip.PrefixFrom(address.Unmap(), network.Bits()-96)
	}
	if network.Addr().IsUnspecified() && network.IsSingleIP() {
		return netip.Prefix{}, fmt.Errorf("no client has the address %s; to admit everyone, write %[1]s/0", network.Addr())
	}
	return network.Masked(), nil
}
