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
	Exports        []exportReport `json:"exports" yaml:"exports"`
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
	}
	if report.Listen.Portmap == "" {
		report.Listen.Portmap = "off"
	}
	for _, export := range c.Exports {
		clients := make([]string, len(export.Clients))
		for i, network := range export.Clients {
			clients[i] = network.String()
		}
		report.Exports = append(report.Exports, exportReport{
			Path:        export.Path,
			Home:        export.Home.URLs(),
			Mode:        export.Mode,
			ValidityLag: export.ValidityLag.String(),
			SyncLag:     export.SyncLag.String(),
			Offline:     export.Offline,
			Conflicts:   export.Conflicts,
			Clients:     clients,
			RootSquash:  export.RootSquash,
		})
	}
	return report
}
