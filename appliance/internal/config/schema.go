package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/nearside/nearside/appliance/internal/human"
)

func (r *reader) config(root *yaml.Node) *Config {
	top := value{node: root, line: root.Line}
	fields := r.mapping(top, topSection)
	if fields == nil {
		return nil
	}
	config := &Config{Name: hostName(), DataDir: filepath.Join(r.base, "data")}
	set(r, fields["name"], &config.Name, parseName)
	set(r, fields["data_dir"], &config.DataDir, r.parseLocalPath)
	if err := checkFolder(config.DataDir); err != nil {
		r.refuse(orAt(fields["data_dir"], top, "data_dir"), "%v", err)
	}
	if !set(r, fields["cache_size"], &config.CacheSize, parseCacheSize) {
		config.CacheSize = defaultCacheSize(config.DataDir)
	}
	config.Listen = r.listen(fields["listen"])
	config.Cluster = r.cluster(fields["cluster"], config.Listen)
	exports := orAt(fields["exports"], top, "exports")
	if config.Has(Witness) {
		// It may have a copy of another node's file, which should be a right one.
		if exports.node != nil && (len(exports.node.Content) > 0 || exports.node.Kind == yaml.ScalarNode && !isNull(exports.node)) {
			r.exports(exports, config.DataDir)
		}
		return config
	}
	if exports.node == nil || isNull(exports.node) {
		r.refuse(exports, "at least one export is required, with a path and a home")
		return nil
	}
	config.Exports = r.exports(exports, config.DataDir)
	return config
}

// orAt gives a key that was left out the line of its parent.
func orAt(v, parent value, name string) value {
	if v.node == nil {
		return value{key: strings.TrimPrefix(parent.key+"."+name, "."), line: parent.line}
	}
	return v
}

func hostName() string {
	if name, err := os.Hostname(); err == nil && name != "" {
		return name
	}
	return "localhost"
}

func (r *reader) listen(v value) Listen {
	listen := Listen{NFS: "0.0.0.0:2049", Portmap: DefaultPortmap, Admin: "127.0.0.1:9049"}
	fields := r.mapping(v, listenSection)
	set(r, fields["nfs"], &listen.NFS, addressParser(listen.NFS))
	set(r, fields["portmap"], &listen.Portmap, parsePortmap)
	set(r, fields["admin"], &listen.Admin, addressParser(listen.Admin))

	addresses := []string{listen.NFS, listen.Portmap, listen.Admin} // in the order of the section's keys
	for i, name := range listenSection.keys {
		for j, earlier := range listenSection.keys[:i] {
			if addressesClash(addresses[i], addresses[j]) {
				r.refuse(orAt(fields[name], v, name), "%s takes the same port as listen.%s, %s", addresses[i], earlier, addresses[j])
			}
		}
	}
	return listen
}

func (r *reader) exports(v value, dataDir string) []Export {
	var exports []Export
	var pathLines []int
	for _, item := range r.list(v, maxExports) {
		fields := r.mapping(item, exportSection)
		if fields == nil {
			continue
		}
		export := r.export(item, fields)
		if dir := export.Home.Dir; dir != "" && foldersOverlap(dir, dataDir) {
			r.refuse(fields["home"], "the home %s and data_dir %s must be apart, with neither inside the other", dir, dataDir)
		}
		if export.Path == "" {
			continue
		}
		switch i := slices.IndexFunc(exports, func(other Export) bool { return nested(other.Path, export.Path) }); {
		case i < 0:
		case exports[i].Path == export.Path:
			r.refuse(fields["path"], "%s is exported twice, first on line %d", export.Path, pathLines[i])
		default:
			r.refuse(fields["path"], "%s overlaps %s on line %d; one export may not be inside another", export.Path, exports[i].Path, pathLines[i])
		}
		exports, pathLines = append(exports, export), append(pathLines, fields["path"].line)
	}
	return exports
}

func (r *reader) export(v value, fields map[string]value) Export {
	if fields["path"].node == nil {
		r.refuse(orAt(fields["path"], v, "path"), "required: the path that clients mount, such as /vms")
	}
	if fields["home"].node == nil {
		r.refuse(orAt(fields["home"], v, "home"), "required: where the files live, as %s", homeForms)
	}
	export := NewExport("", r.home(fields["home"]))
	set(r, fields["path"], &export.Path, parseExportPath)
	set(r, fields["mode"], &export.Mode, choice([]Mode{ReadWrite, ReadOnly}, "single-writer", "local-update"))
	set(r, fields["validity_lag"], &export.ValidityLag, human.ParseDuration)
	set(r, fields["sync_lag"], &export.SyncLag, human.ParseDuration)
	set(r, fields["offline"], &export.Offline, choice([]Offline{OfflineServe, OfflineBlock}))
	set(r, fields["conflicts"], &export.Conflicts, choice([]Conflicts{KeepBoth}, "cache-wins", "home-wins"))
	set(r, fields["root_squash"], &export.RootSquash, parseBool)
	if fields["clients"].node != nil {
		export.Clients = r.clients(fields["clients"])
	}
	return export
}

func (r *reader) home(v value) Home {
	var home Home
	items := r.list(v, maxServers)
	for _, item := range items {
		var one Home
		switch {
		case !set(r, item, &one, r.parseHome):
		case len(items) == 1:
			return one
		case one.Dir != "":
			r.refuse(item, "a dir home cannot be in a list, which is for NFS servers that export the same files")
		case slices.Contains(home.Servers, one.Servers[0]):
			r.refuse(item, "%s is listed twice", one.Servers[0])
		default:
			home.Servers = append(home.Servers, one.Servers[0])
		}
	}
	return home
}

func (r *reader) clients(v value) []netip.Prefix {
	var clients []netip.Prefix
	for _, item := range r.list(v, maxClients) {
		var networks []netip.Prefix
		set(r, item, &networks, parseClients)
		if clients = append(clients, networks...); len(clients) > maxClients {
			r.refuse(v, "the limit is %d addresses or networks", maxClients)
			return nil
		}
	}
	return clients
}
