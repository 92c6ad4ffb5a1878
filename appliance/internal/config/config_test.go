package config

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const minimal = "exports:\n  - path: /vms\n    home: nfs://filer/vol\n"

const full = `# Café
name: edge-1
data_dir: state/
cache_size: 10 GiB
listen:
  nfs: "[::1]:12049"
  portmap: OFF
  admin: 9050
exports:
  - path: /vms/
    home:
      - NFS://Filer.example.com/vol/vms/?version=3&nfsport=2050&mountport=635
      - "[2001:DB8::1]:/vol/my vms"
    mode: Read_Only   # a comment
    validity_lag: 1.5h
    sync_lag: 1d
    offline: BLOCK
    conflicts: Keep-Both
    clients: [192.0.2.7/24, 198.51.100.1, "::ffff:10.0.0.0/104"]
    root_squash: No
`

func loadIn(t *testing.T, dir, text string) (*Config, error) {
	t.Helper()
	file := filepath.Join(dir, "appliance.yaml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(file)
}

func mustLoad(t *testing.T, dir, text string) *Config {
	t.Helper()
	config, err := loadIn(t, dir, text)
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, text)
	}
	return config
}

func networks(texts ...string) []netip.Prefix {
	var list []netip.Prefix
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func TestDefaults(t *testing.T) {
	dir := resolveLinks(t.TempDir())
	got := mustLoad(t, dir, minimal)
	host, _ := os.Hostname()
	want := &Config{
		Name: host, DataDir: dir + "/data", CacheSize: got.CacheSize, Warnings: got.Warnings,
		Listen: Listen{NFS: "0.0.0.0:2049", Portmap: "0.0.0.0:111", Admin: "127.0.0.1:9049"},
		Exports: []Export{{
			Path: "/vms", Home: Home{Servers: []Server{{Host: "filer", Path: "/vol"}}}, Mode: "read-write",
			ValidityLag: 30 * time.Second, SyncLag: 15 * time.Second, Offline: "serve", Conflicts: "keep-both",
			Clients: networks("127.0.0.0/8", "::1/128"), RootSquash: true,
		}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	var disk syscall.Statfs_t
	if err := syscall.Statfs(dir, &disk); err != nil {
		t.Fatal(err)
	}
	if share := float64(got.CacheSize) / float64(disk.Blocks) / float64(disk.Bsize); share < 0.78 || share > 0.81 {
		t.Errorf("the cache takes %.2f of the disk", share)
	}
}

func TestFileAsPeopleSaveIt(t *testing.T) {
	dir := resolveLinks(t.TempDir())
	want := Config{
		Name: "edge-1", DataDir: dir + "/state", CacheSize: 10 << 30,
		Listen: Listen{NFS: "[::1]:12049", Admin: "127.0.0.1:9050"},
		Exports: []Export{{
			Path: "/vms", Mode: ReadOnly, ValidityLag: 90 * time.Minute, SyncLag: 24 * time.Hour, Offline: OfflineBlock, Conflicts: KeepBoth,
			Clients: networks("192.0.2.0/24", "198.51.100.1/32", "10.0.0.0/8"),
			Home: Home{Servers: []Server{
				{Host: "filer.example.com", Path: "/vol/vms", NFSPort: 2050, MountPort: 635},
				{Host: "2001:db8::1", Path: "/vol/my vms"},
			}},
		}},
	}
	crlf := strings.ReplaceAll(full, "\n", "\r\n")
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(crlf)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	printed, err := yaml.Marshal(want.Report())
	if err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{
		"plain":             full,
		"CRLF":              crlf,
		"CR":                strings.ReplaceAll(full, "\n", "\r"),
		"byte-order mark":   encode(unicode.UTF8BOM),
		"UTF-16LE":          encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":          encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"unmarked UTF-16":   encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":            encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"code page comment": encode(charmap.Windows1252),
		"document marks":    "---\n" + full + "...\n---\n",
		"tabs on blanks":    strings.ReplaceAll(full, "\n", "\t\n\t\n\t# note\n"),
		"no-break spaces":   strings.NewReplacer("  ", "\u00a0\u00a0", ": ", ":\u00a0").Replace(full),
		"as check prints":   string(printed),
	} {
		t.Run(name, func(t *testing.T) {
			got := mustLoad(t, dir, text)
			got.Warnings = nil
			if !reflect.DeepEqual(*got, want) {
				t.Errorf("got  %+v\nwant %+v", *got, want)
			}
		})
	}
}

func TestHomeIdentities(t *testing.T) {
	dir := resolveLinks(t.TempDir())
	for text, want := range map[string]string{
		"nfs://filer/vol":  "nfs://filer:2049/vol",
		"FILER.:/vol/":     "nfs://filer:2049/vol",
		"nfs://filer:/vol": "nfs://filer:2049/vol",
		"nfs://filer//vol?nfsport=2049&version=3": "nfs://filer:2049/vol",
		"nfs://filer:2050/a%20b?mountport=635":    "nfs://filer:2050/a b",
		"nfs://[2001:db8:0::1]/":                  "nfs://[2001:db8::1]:2049/",
		"[filer:/vol]":                            "nfs://filer:2049/vol",
		"dir:///srv/files/":                       "dir:/srv/files",
		"dir:./home":                              "dir:" + dir + "/home",
	} {
		config := mustLoad(t, dir, "exports:\n  path: /a\n  home: "+text)
		if got := config.Exports[0].Home.Identities(); !slices.Equal(got, []string{want}) {
			t.Errorf("%s is known as %q; want %s", text, got, want)
		}
	}
}

func TestAnchorsAndSingleValues(t *testing.T) {
	config := mustLoad(t, t.TempDir(), `exports:
  - &first
    path: /a
    home: filer:/a
    sync_lag: 0
    clients: &lan 10.0.0.0/8, 192.0.2.1
  - <<: *first
    path: /b
    home: filer:/b
  - {path: /c, home: "filer:/c", clients: *lan}
`)
	for i, path := range []string{"/a", "/b", "/c"} {
		export := config.Exports[i]
		if export.Path != path || export.Home.Servers[0].Path != path || (export.SyncLag == 0) != (i < 2) ||
			!slices.Equal(export.Clients, networks("10.0.0.0/8", "192.0.2.1/32")) {
			t.Errorf("export %d is %+v", i, export)
		}
	}
}

func TestAddressesNeedNoQuotes(t *testing.T) {
	config := mustLoad(t, t.TempDir(), `listen: {nfs: [::]:2050}
exports:
  - path: /what?
    home: [nfs://a/x?nfsport=1&mountport=2, nfs://[::1]/x?version=3, [2001:db8::1]:/x]
    clients: [::1, 2001:db8::, ::/0]
`)
	export := config.Exports[0]
	servers := []Server{{Host: "a", Path: "/x", NFSPort: 1, MountPort: 2}, {Host: "::1", Path: "/x"}, {Host: "2001:db8::1", Path: "/x"}}
	if config.Listen.NFS != "[::]:2050" || export.Path != "/what?" || !slices.Equal(export.Home.Servers, servers) ||
		!slices.Equal(export.Clients, networks("::1/128", "2001:db8::/128", "::/0")) {
		t.Errorf("got %+v", config)
	}
}

func TestMistakes(t *testing.T) {
	home := func(text string) string { return "exports:\n  - path: /vms\n    home: " + text + "\n" }
	for _, test := range []struct{ text, want string }{
		{"# nothing\n", "1: exports: the file has no settings"},
		{"name: a\n", "1: exports: at least one export is required"},
		{"exports: []\n", "1: exports: the list is empty"},
		{"- a\n", `1: expected "key: value" lines`},
		{"\x7fELF\x02\x01", "1: the line has the control character U+007F"},
		{minimal + "cache-size: 1G", `4: cache-size: unknown key; did you mean "cache_size"?`},
		{minimal + "    synclag: 1s", `4: exports[0].synclag: unknown key; did you mean "sync_lag"?`},
		{minimal + "    zzzzzzzz: 1", "4: exports[0].zzzzzzzz: unknown key; the nearest is"},
		{minimal + "sync_lag: 1s", `4: sync_lag: unknown key; "sync_lag" belongs in an export`},
		{minimal + `"\e[2J": 1`, `4: \x1b[2J: unknown key`},
		{minimal + "    home: filer:/b", "4: exports[0].home: the key is given twice, first on line 3"},
		{minimal + "\tmode: read-only", "4: mode: the line is indented with a tab"},
		{minimal + "   mode: read-only\nname: a\n", "4: mode: not valid YAML"},
		{"```yaml\n" + minimal + "```\n", "remove the lines of backquotes"},
		{"name:a\n" + minimal, `1: name: not valid YAML`},
		{minimal + "    clients: *\n", "put quotes around"},
		{"exports:\n  - path:/vms\n    home: filer:/vol\n", "2: path: not valid YAML"},
		{minimal + "    clients: *lan\n", "4: clients: not valid YAML (unknown anchor"},
		{minimal + "---\nname: a\n", "5: a second document"},
		{minimal + "name:\n", "4: name: the value is missing"},
		{minimal + "name: caf\xe9", "4: name: the value has bytes that are not UTF-8"},
		{minimal + "name: “a”", "typographic quotes"},
		{minimal + "name: !env HOST", "the YAML tag !env"},
		{minimal + "name: [a, b]", "expected one value"},
		{minimal + "cache_size: 500", `4: cache_size: "500" is 500 B, and the cache needs at least 16 MiB`},
		{minimal + "data_dir: $HOME/data", "variables are not expanded"},
		{minimal + "data_dir: appliance.yaml", "is a file, not a folder"},
		{minimal + "listen: {nfs: '1.2.3.4:70000'}", `listen.nfs: "70000" is not a port`},
		{minimal + "listen: {nfs: '1.2.3:2049'}", "neither a host name nor an IP address"},
		{minimal + "listen: {admin: 2049}", "listen.admin: 127.0.0.1:2049 takes the same port as listen.nfs"},
		{minimal + "listen: {portmap: never}", "or off"},
		{minimal + "    mode: Single-Writer", "single-writer is not supported yet"},
		{minimal + "    mode: local-update", "local-update is not supported yet"},
		{minimal + "    mode: readonly", `did you mean "read-only"?`},
		{minimal + "    conflicts: home-wins", "home-wins is not supported yet; use keep-both"},
		{minimal + "    sync_lag: 15", "4: exports[0].sync_lag: \"15\" needs a unit"},
		{minimal + "    root_squash: maybe", "neither true nor false"},
		{minimal + "    clients: []", "the list is empty"},
		{minimal + "    clients: 0.0.0.0", "write 0.0.0.0/0"},
		{minimal + "    clients:\n      - 10.0.0.1\n      - esx1", `6: exports[0].clients[1]: "esx1" is neither`},
		{minimal + "  - path: /vms/\n    home: filer:/b", "4: exports[1].path: /vms is exported twice, first on line 2"},
		{minimal + "  - path: /vms/a\n    home: filer:/b", "/vms/a overlaps /vms on line 2"},
		{minimal + "  - path: /\n    home: filer:/b", "/ overlaps /vms"},
		{minimal + "  - path: vms2\n    home: filer:/b", "must start with a slash"},
		{minimal + "  - path: /b", "4: exports[1].home: required"},
		{minimal + "  - home: filer:/b", "4: exports[1].path: required"},
		{home("s3://bucket/prefix"), "3: exports[0].home: s3:// homes are not supported yet"},
		{home("nfs://filer/vol?version=4"), "version=4 is not supported yet"},
		{home("nfs://filer/vol?vers=3"), `the nearest is "version"`},
		{home("nfs://filer:1/vol?nfsport=2"), "two NFS ports"},
		{home("nfs://filer/vol?nfsport=0"), "not a port"},
		{home("nfs://filer"), "names no path"},
		{home("nfs:///vol"), "names no server"},
		{home("nfs://me@filer/vol"), "no user or password"},
		{home("2001:db8::1:/vol"), "IPv6 address in brackets"},
		{home("smb://filer/vol"), "smb:// is not a kind of home"},
		{home("/srv/files"), "write dir:/srv/files"},
		{home("dir: ./home"), "3: home: not valid YAML"},
		{home("dir://srv"), "write dir:/srv for an absolute path"},
		{home("[filer:/a, dir:/b]"), "exports[0].home[1]: a dir home cannot be in a list"},
		{home("[filer:/a, nfs://filer/a]"), "listed twice"},
		{home("dir:data/home"), "must be apart"},
		{home("dir:."), "must be apart"},
	} {
		_, err := loadIn(t, t.TempDir(), test.text)
		var mistakes *Mistakes
		if !errors.As(err, &mistakes) || len(mistakes.List) != 1 ||
			!strings.Contains(err.Error(), test.want) || !strings.Contains(err.Error(), "appliance.yaml:") {
			t.Errorf("in:\n%s\ngot:  %v\nwant one mistake: %s", test.text, err, test.want)
		}
	}
}

func TestAllMistakesAtOnceInOrder(t *testing.T) {
	_, err := loadIn(t, t.TempDir(), minimal+"    offline: wait\n    mode: x\nnode: a\ncache_size: lots\n")
	var mistakes *Mistakes
	if !errors.As(err, &mistakes) {
		t.Fatal(err)
	}
	var lines []int
	for _, mistake := range mistakes.List {
		lines = append(lines, mistake.Line)
	}
	if !slices.Equal(lines, []int{4, 5, 6, 7}) {
		t.Errorf("got:\n%v", err)
	}
}

func TestHomeInsideDataDirThroughLink(t *testing.T) {
	dir := t.TempDir()
	if err := errors.Join(os.Mkdir(dir+"/data", 0o700), os.Symlink("data", dir+"/link")); err != nil {
		t.Fatal(err)
	}
	if _, err := loadIn(t, dir, "exports: {path: /a, home: 'dir:link/home'}"); err == nil || !strings.Contains(err.Error(), "must be apart") {
		t.Errorf("got %v", err)
	}
}

func TestWarnings(t *testing.T) {
	const local = "listen: {nfs: 127.0.0.1}\n"
	for text, want := range map[string]string{
		minimal + local:                      "",
		minimal + "    clients: 0.0.0.0/0":   "",
		minimal:                              "admits only loopback",
		minimal + local + "cache_size: 900P": "holds only",
		minimal + "listen: {nfs: localhost, admin: ':9049'}":     "not encrypted",
		local + minimal + "  - {path: /b, home: 'filer:/vol/b'}": "share files",
		local + minimal + "  - {path: /b, home: 'filer:/vol2'}":  "",
	} {
		got := strings.Join(mustLoad(t, t.TempDir(), text).Warnings, "\n")
		if (got == "") != (want == "") || !strings.Contains(got, want) {
			t.Errorf("in:\n%s\ngot %q; want %q", text, got, want)
		}
	}
}

func TestSizeIsBounded(t *testing.T) {
	var doubling, wide strings.Builder
	doubling.WriteString("k0: &k0 {mode: x}\n")
	for i := range 200 {
		fmt.Fprintf(&doubling, "k%d: &k%[1]d {<<: [*k%d, *k%[2]d]}\n", i+1, i)
	}
	wide.WriteString("exports:\n  - &big\n    <<: [")
	for range maxExports {
		wide.WriteString("{<<: [" + strings.Repeat("{}, ", 20) + "]}, ")
	}
	wide.WriteString("]\n    path: /a\n    home: a:/b\n" + strings.Repeat("  - *big\n", maxExports-1))
	for text, want := range map[string]string{
		minimal + strings.Repeat("#", maxFileSize):              "larger than 1 MiB",
		"exports: [" + strings.Repeat("a,", maxExports) + "a]":  "the limit is 256",
		"exports: &self [*self]":                                "expected",
		"exports: &self {<<: *self}":                            "required",
		doubling.String() + "exports: *k200":                    "more mistakes follow",
		wide.String():                                           "with its anchors expanded",
		minimal + "name: " + strings.Repeat("x", maxValueLen+1): "longer than",
	} {
		if _, err := loadIn(t, t.TempDir(), text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.300v; want %q", err, want)
		}
	}
}

func TestDamagedFilesAreLoadedOrExplained(t *testing.T) {
	const seed, alphabet = 1, " \t\n:-[]{}&*!|>'\"#,?%\x00\xff0a/"
	random, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
	for range 200 {
		text := []byte(full)
		for range 1 + random.IntN(3) {
			text[random.IntN(len(text))] = alphabet[random.IntN(len(alphabet))]
		}
		_, err := loadIn(t, dir, string(text))
		var mistakes *Mistakes
		if err != nil && (!errors.As(err, &mistakes) || mistakes.List[0].Line < 1) {
			t.Fatalf("seed %d: %v\nin:\n%s", seed, err, text)
		}
	}
}
