package config

import (
	"github.com/nearside/nearside/appliance/internal/human"
)

// Report is a configuration spelled with the file's own keys. As YAML it can
// be loaded again.
type Report struct {
	Name           string         `json:"name" yaml:"name"`
	DataDir        string         `json:"data_dir" yaml:"data_dir"`
	CacheSize      string         `json:"-" yaml:"cache_size"`
	CacheSizeBytes int64          `json:"cache_size" yaml:"-"`
	Listen         listenReport   `json:"listen" yaml:"listen"`
	Cluster        *clusterReport `json:"cluster,omitempty" yaml:"cluster,omitempty"`
	Exports        []exportReport `json:"exports" yaml:"exports"`
}

type clusterReport struct {
	Listen      string      `json:"listen" yaml:"listen"`
	Peers       []string    `json:"peers" yaml:"peers,flow"`
	SecretFile  string      `json:"secret_file" yaml:"secret_file"`
	Copies      int         `json:"copies" yaml:"copies"`
	Roles       []Role      `json:"roles" yaml:"roles,flow"`
	TooFewNodes TooFewNodes `json:"too_few_nodes" yaml:"too_few_nodes"`
	Addresses   []string    `json:"addresses,omitempty" yaml:"addresses,flow,omitempty"`
	Interface   string      `json:"interface,omitempty" yaml:"interface,omitempty"`
}

type listenReport struct {
	NFS     string `json:"nfs" yaml:"nfs"`
	Portmap string `json:"portmap" yaml:"portmap"`
	Admin   string `json:"admin" yaml:"admin"`
}

type exportReport struct {
	Path        string    `json:"path" yaml:"path"`
	Home        []string  `json:"home" yaml:"home,flow"`
	Mode        Mode      `json:"mode" yaml:"mode"`
	ValidityLag string    `json:"validity_lag" yaml:"validity_lag"`
	SyncLag     string    `json:"sync_lag" yaml:"sync_lag"`
	Offline     Offline   `json:"offline" yaml:"offline"`
	Conflicts   Conflicts `json:"conflicts" yaml:"conflicts"`
	Clients     []string  `json:"clients" yaml:"clients,flow"`
	RootSquash  bool      `json:"root_squash" yaml:"root_squash"`
}

// Report spells out the configuration in effect.
func (c *Config) Report() Report {
	report := Report{
		Name:           c.Name,
		DataDir:        c.DataDir,
		CacheSize:      human.ExactSize(c.CacheSize),
		CacheSizeBytes: c.CacheSize,
		Listen:         listenReport(c.Listen),
		Exports:        []exportReport{},
	}
	if report.Listen.Portmap == "" {
		report.Listen.Portmap = "off"
	}
	if cluster := c.Cluster; cluster != nil {
		report.Cluster = &clusterReport{
			Listen:      cluster.Listen,
			Peers:       cluster.Peers,
			SecretFile:  cluster.SecretFile,
			Copies:      cluster.Copies,
			Roles:       cluster.Roles,
			TooFewNodes: cluster.TooFewNodes,
			Addresses:   spell(cluster.Addresses),
			Interface:   cluster.Interface,
		}
	}
	for _, export := range c.Exports {
		report.Exports = append(report.Exports, exportReport{
			Path:        export.Path,
			Home:        export.Home.URLs(),
			Mode:        export.Mode,
			ValidityLag: export.ValidityLag.String(),
			SyncLag:     export.SyncLag.String(),
			Offline:     export.Offline,
			Conflicts:   export.Conflicts,
			Clients:     spell(export.Clients),
			RootSquash:  export.RootSquash,
		})
	}
	return report
}
