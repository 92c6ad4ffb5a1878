package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Home is where an export's files live: a folder, or NFS servers that all
// export the same files.
type Home struct {
	Dir string // absolute
	// Beside says that Dir was given as a relative path, and is directly in
	// the configuration file's folder.
	Beside  bool
	Servers []Server
}

// Server is one NFSv3 server's export. A port of 0 is asked of its portmapper.
type Server struct {
	Host      string
	Path      string
	NFSPort   int
	MountPort int
}

const (
	homeForms       = "nfs://host/path, host:/path or dir:PATH"
	standardNFSPort = 2049
)

// String is the server's URL.
func (s Server) String() string {
	var options []string
	if s.NFSPort != 0 {
		options = append(options, "nfsport="+strconv.Itoa(s.NFSPort))
	}
	if s.MountPort != 0 {
		options = append(options, "mountport="+strconv.Itoa(s.MountPort))
	}
	host := s.Host
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	return (&url.URL{Scheme: "nfs", Host: host, Path: s.Path, RawQuery: strings.Join(options, "&")}).String()
}

// URLs spells the home as a configuration would.
func (h Home) URLs() []string {
	if h.Dir != "" {
		return []string{"dir:" + h.Dir}
	}
	urls := make([]string, len(h.Servers))
	for i, server := range h.Servers {
		urls[i] = server.String()
	}
	return urls
}

// Identities names each of the home's servers in one way, however the file
// spelled it. They are stored with the cache, so their form must not change.
func (h Home) Identities() []string {
	if h.Dir != "" {
		return []string{"dir:" + h.Dir}
	}
	names := make([]string, len(h.Servers))
	for i, server := range h.Servers {
		port := strconv.Itoa(cmp.Or(server.NFSPort, standardNFSPort))
		names[i] = "nfs://" + net.JoinHostPort(strings.TrimSuffix(server.Host, "."), port) + server.Path
	}
	return names
}

// hostAndPath matches mount's spelling: host:/path or [address]:/path.
var hostAndPath = regexp.MustCompile(`^(?:\[([^\]]+)\]|([^:/\[\]]+)):(/.*)$`)

func (r *reader) parseHome(text string) (Home, error) {
	scheme, rest, hasScheme := strings.Cut(text, ":")
	scheme = strings.ToLower(scheme)
	isURL := strings.HasPrefix(rest, "//")
	var server Server
	var err error
	switch parts := hostAndPath.FindStringSubmatch(text); {
	case hasScheme && scheme == "dir":
		return r.parseDirHome(strings.TrimSpace(rest))
	case isURL && scheme == "nfs":
		server, err = parseNFSURL(text)
	case isURL && scheme == "s3":
		err = fmt.Errorf("s3:// homes are not supported yet; use %s", homeForms)
	case isURL:
		err = fmt.Errorf("%s:// is not a kind of home; use %s", scheme, homeForms)
	case parts != nil && strings.Contains(parts[3], "?"):
		err = errors.New("options need the form nfs://host/path?nfsport=N")
	case parts != nil:
		server.Path = path.Clean(parts[3])
		server.Host, err = parseHost(parts[1] + parts[2])
	case strings.IndexAny(text, "/.~") == 0 && !strings.HasPrefix(text, "//"):
		err = fmt.Errorf("for a folder on this machine, write dir:%s", text)
	default:
		err = fmt.Errorf("%q is not a home; use %s, with an IPv6 address in brackets", text, homeForms)
	}
	if err == nil && len(server.Path) > maxExportPath {
		err = fmt.Errorf("NFS cannot mount a path of more than %d bytes", maxExportPath)
	}
	return Home{Servers: []Server{server}}, err
}

func (r *reader) parseDirHome(text string) (Home, error) {
	if text == "" {
		return Home{}, errors.New("dir: needs a path, such as dir:/srv/files")
	}
	if rest, isURL := strings.CutPrefix(text, "//"); isURL && !strings.HasPrefix(rest, "/") {
		return Home{}, fmt.Errorf("write dir:/%s for an absolute path, or dir:%[1]s for a relative one", rest)
	}
	dir, err := r.parseLocalPath(text)
	return Home{Dir: dir, Beside: !filepath.IsAbs(text) && filepath.Dir(dir) == r.base}, err
}

func parseNFSURL(text string) (Server, error) {
	parsed, err := url.Parse(text)
	switch {
	case err != nil:
		return Server{}, fmt.Errorf("%q is not a URL: %w", text, errors.Unwrap(err))
	case parsed.User != nil:
		return Server{}, errors.New("an NFS URL has no user or password")
	case strings.Contains(text, "#"):
		return Server{}, errors.New("write a # in a URL's path as %23")
	case parsed.Hostname() == "":
		return Server{}, fmt.Errorf("%q names no server; write nfs://host/path", text)
	case strings.Count(parsed.Host, ":") > 1 && !strings.HasPrefix(parsed.Host, "["):
		return Server{}, errors.New("put an IPv6 address in brackets: nfs://[2001:db8::1]/path")
	case parsed.Path == "":
		return Server{}, fmt.Errorf("%q names no path on the server; write nfs://host/path", text)
	}
	server := Server{Path: path.Clean(parsed.Path)}
	if server.Host, err = parseHost(parsed.Hostname()); err != nil {
		return Server{}, err
	}
	if parsed.Port() != "" {
		if server.NFSPort, err = parsePort(parsed.Port(), 1); err != nil {
			return Server{}, err
		}
	}
	options, err := url.ParseQuery(strings.ToLower(parsed.RawQuery))
	if err != nil {
		return Server{}, fmt.Errorf("the options after ? must be name=value, joined by &: %w", err)
	}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		if len(options[name]) > 1 {
			return Server{}, fmt.Errorf("the option %s is given twice", name)
		}
		if err := server.setOption(name, options.Get(name)); err != nil {
			return Server{}, err
		}
	}
	return server, nil
}

func (s *Server) setOption(name, text string) error {
	var port *int
	switch name {
	case "version":
		return checkVersion(text)
	case "nfsport":
		port = &s.NFSPort
	case "mountport":
		port = &s.MountPort
	default:
		best, _ := nearest(name, []string{"version", "nfsport", "mountport"})
		return fmt.Errorf("unknown option %q; the nearest is %q, and the options are version, nfsport and mountport", name, best)
	}
	number, err := parsePort(text, 1)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if *port != 0 && *port != number {
		return fmt.Errorf("the URL gives two NFS ports, %d and %d", *port, number)
	}
	*port = number
	return nil
}

func checkVersion(text string) error {
	switch text {
	case "3":
		return nil
	case "4", "4.0", "4.1", "4.2":
		return fmt.Errorf("version=%s is not supported yet; use version=3, or leave it out", text)
	}
	return fmt.Errorf("version=%s is not known; use version=3, or leave it out", text)
}
