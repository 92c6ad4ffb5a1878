package lab

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// ApplianceExport is the path that clients of an Appliance mount.
const ApplianceExport = "/data"

// ApplianceOptions describe an appliance with one export, which does not squash
// root.
type ApplianceOptions struct {
	// Program is what Build returned.
	Program string
	// Dir gets the configuration file and the data directory.
	Dir string
	// Home is the export's home, as the configuration spells it, and MoreHomes
	// are further servers of the same files.
	Home                 string
	MoreHomes            []string
	CacheSize            int64
	ValidityLag, SyncLag time.Duration
	BlockOffline         bool

	// Name is the host name if empty.
	Name string
	// Machine is where the appliance runs. Without one it has a loopback address.
	Machine *Machine
	// Founders make the appliance a node of their cluster. It needs a Machine.
	Founders []*Machine
	Witness  bool
	// Floating has the cluster keep the subnet's floating address.
	Floating bool
}

const applianceConfig = `data_dir: ./data
cache_size: %dKiB
listen:
  nfs: %s
  portmap: %s
  admin: %s
exports:
  - path: %s
    home: %s
    validity_lag: %gs
    sync_lag: %gs
    offline: %s
    clients: [127.0.0.0/8, 198.18.0.0/16]
    root_squash: false
`

const clusterPort = 7049

// Configure writes the configuration for the appliance's next start. The
// Program, Dir and Machine must stay as they were.
func (a *Appliance) Configure(o ApplianceOptions) error {
	a.options = o
	listen, offline := a.Host, "serve"
	if o.Machine != nil {
		listen = "0.0.0.0"
	}
	if o.BlockOffline {
		offline = "block"
	}
	config := fmt.Appendf(nil, applianceConfig, o.CacheSize>>10, address(listen, a.NFSPort), address(listen, 111), address("127.0.0.1", FreePort()),
		ApplianceExport, list(append([]string{o.Home}, o.MoreHomes...)), o.ValidityLag.Seconds(), o.SyncLag.Seconds(), offline)
	if o.Name != "" {
		config = fmt.Appendf(config, "name: %q\n", o.Name)
	}
	if len(o.Founders) == 0 {
		return os.WriteFile(a.config(), config, 0o644)
	}

	var peers []string
	for _, m := range o.Founders {
		peers = append(peers, address(m.Address, clusterPort))
	}
	config = fmt.Appendf(config, "cluster:\n  listen: %s\n  peers: %s\n  secret_file: cluster.key\n", address(o.Machine.Address, clusterPort), list(peers))
	if o.Witness {
		config = append(config, "  roles: [witness]\n"...)
	} else if o.Floating {
		config = fmt.Appendf(config, "  addresses: [%s/24]\n", o.Machine.subnet.Floating())
	}
	return errors.Join(
		os.WriteFile(filepath.Join(o.Dir, "cluster.key"), []byte("this secret guards only a private test network\n"), 0o600),
		os.WriteFile(a.config(), config, 0o644))
}

// Options returns what the appliance was last configured with.
func (a *Appliance) Options() ApplianceOptions { return a.options }

// Name is the appliance's name in its cluster.
func (a *Appliance) Name() string { return cmp.Or(a.options.Name, "nearside") }

func (a *Appliance) config() string { return filepath.Join(a.options.Dir, "appliance.yaml") }

func list(items []string) string {
	var quoted []string
	for _, item := range items {
		quoted = append(quoted, strconv.Quote(item))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
