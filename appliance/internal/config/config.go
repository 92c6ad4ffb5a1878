// Package config reads the appliance's configuration file. A file is either
// right as a whole or refused with every mistake in it.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/nearside/nearside/appliance/internal/human"
)

// Limits on a configuration.
const (
	MinCacheSize = 16 << 20

	maxFileSize   = 1 << 20
	maxExports    = 256
	maxServers    = 64
	maxClients    = 1024
	maxExportPath = 1024 // MOUNT's MNTPATHLEN
)

// DefaultPortmap is where the portmapper listens unless the file says otherwise.
const DefaultPortmap = "0.0.0.0:111"

// Config is a checked configuration with every default filled in.
type Config struct {
	Name      string
	DataDir   string // absolute
	CacheSize int64
	Listen    Listen
	Cluster   *Cluster // nil for a lone node
	Exports   []Export // none on a witness
	// Warnings are about settings that work but may not be what was meant.
	Warnings []string
}

// Listen holds the node's addresses, each as host:port.
type Listen struct {
	NFS     string
	Portmap string // empty for off
	Admin   string
}

// Export is one cached file system.
type Export struct {
	Path        string // clean and absolute
	Home        Home
	Mode        Mode
	ValidityLag time.Duration
	SyncLag     time.Duration
	Offline     Offline
	Conflicts   Conflicts
	Clients     []netip.Prefix
	RootSquash  bool
}

// Mode says what clients may do to an export.
type Mode string

// The modes.
const (
	ReadWrite Mode = "read-write"
	ReadOnly  Mode = "read-only"
)

// Offline says what a miss does while home is away.
type Offline string

// A miss fails at once, or waits for home.
const (
	OfflineServe Offline = "serve"
	OfflineBlock Offline = "block"
)

// Conflicts says what becomes of an update that clashes with a change at home.
type Conflicts string

// KeepBoth holds the update and leaves both versions untouched.
const KeepBoth Conflicts = "keep-both"

// NewExport returns an export with the default settings.
func NewExport(path string, home Home) Export {
	return Export{
		Path:        path,
		Home:        home,
		Mode:        ReadWrite,
		ValidityLag: 30 * time.Second,
		SyncLag:     15 * time.Second,
		Offline:     OfflineServe,
		Conflicts:   KeepBoth,
		Clients:     []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")},
		RootSquash:  true,
	}
}

// Load reads and checks a file, and changes nothing. Mistakes in the file
// come back as a *Mistakes.
func Load(file string) (*Config, error) {
	raw, err := readFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no configuration file %s; name one with --config", file)
	}
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	base, err := filepath.Abs(filepath.Dir(file))
	if err != nil {
		return nil, fmt.Errorf("find the folder of %s: %w", file, err)
	}
	// A dir home is known by its path, which must not depend on the way by
	// which the caller came to this folder.
	r := &reader{mistakes: Mistakes{File: file}, base: resolveLinks(base)}
	var config *Config
	if root := r.parse(raw); root != nil {
		config = r.config(root)
	}
	if len(r.mistakes.List) > 0 {
		r.mistakes.sort()
		return nil, &r.mistakes
	}
	config.Warnings = warnings(config)
	return config, nil
}

func readFile(file string) ([]byte, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %s, the most that a configuration may be", file, human.Size(maxFileSize))
	}
	return raw, err
}
