package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
)

const testSecret = "0123456789abcdéf\n0123456789abcde"

// clusterOf has the required keys, less those that more keys replace.
func clusterOf(keys ...string) string {
	text := "cluster:\n"
	for _, key := range []string{"listen: 192.0.2.11", "peers: [192.0.2.11, 192.0.2.12, 192.0.2.13]", "secret_file: key"} {
		if name, _, _ := strings.Cut(key, " "); !strings.Contains(strings.Join(keys, " "), name) {
			text += "  " + key + "\n"
		}
	}
	for _, key := range keys {
		text += "  " + key + "\n"
	}
	return text
}

func folderWithSecret(t *testing.T, content string) string {
	t.Helper()
	dir := resolveLinks(t.TempDir())
	if err := os.WriteFile(filepath.Join(dir, "key"), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestClusterAndItsReport(t *testing.T) {
	dir := folderWithSecret(t, testSecret)
	defaults := Cluster{
		Listen: "192.0.2.11:7049", Peers: []string{"192.0.2.11:7049", "192.0.2.12:7049", "192.0.2.13:7049"},
		SecretFile: dir + "/key", Secret: Secret(testSecret), Copies: 2, Roles: []Role{Application, Gateway}, TooFewNodes: Continue,
	}
	changed, witness := defaults, defaults
	changed.Listen, changed.Peers = "[2001:db8::1]:7000", []string{"edge-2:7049", "[2001:db8::3]:7049"}
	changed.Copies, changed.TooFewNodes, changed.Interface = 3, Refuse, "eth0"
	changed.Addresses = networks("192.0.2.10/24", "2001:db8::10/64")
	witness.Roles = []Role{Witness}
	for text, want := range map[string]Cluster{
		minimal + clusterOf():                 defaults,
		clusterOf("roles: witness"):           witness,
		minimal + clusterOf("roles: witness"): witness,
		minimal + clusterOf("listen: [2001:DB8::1]:7000", "peers: Edge-2, 2001:db8::3", "copies: 3", "roles: Gateway, application",
			"too_few_nodes: REFUSE", "addresses: [192.0.2.10/24, 2001:db8::10/64]", "interface: eth0"): changed,
	} {
		got := mustLoad(t, dir, text)
		if !reflect.DeepEqual(*got.Cluster, want) || got.Has(Witness) != (len(got.Exports) == 0) {
			t.Errorf("in:\n%s\ngot  %+v, %v\nwant %+v", text, *got.Cluster, got.Exports, want)
		}
		report, err := yaml.Marshal(got.Report())
		if again := mustLoad(t, dir, string(report)); err != nil || !reflect.DeepEqual(again, got) {
			t.Errorf("%v; this report loads as something else:\n%s", err, report)
		}
	}
}

func TestSecretAsPeopleSaveIt(t *testing.T) {
	windows := strings.ReplaceAll(testSecret+"\n", "\n", "\r\n")
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	if err != nil {
		t.Fatal(err)
	}
	for _, content := range []string{testSecret + "\n", " " + testSecret + " \n\n", "\ufeff" + windows, wide} {
		if got := mustLoad(t, folderWithSecret(t, content), minimal+clusterOf()).Cluster.Secret; string(got) != testSecret {
			t.Errorf("%q gave %q", content, string(got))
		}
	}
}

func TestSecretIsNeverShown(t *testing.T) {
	for content, want := range map[string]string{
		testSecret[1:] + "\r\n":          "has 31 characters",
		"":                               "has 0 characters",
		testSecret + "\xff":              "not UTF-8 text",
		strings.Repeat(testSecret, 3000): "too many",
	} {
		_, err := loadIn(t, folderWithSecret(t, content), minimal+clusterOf())
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "89abc") {
			t.Errorf("got %v; want %q", err, want)
		}
	}
	dir := folderWithSecret(t, testSecret)
	_, err := loadIn(t, dir, minimal+clusterOf("secret_file: 0123456789abcdef/0123456789abcdef="))
	if err == nil || strings.Contains(err.Error(), "89abc") {
		t.Errorf("a secret in place of its path gave %v", err)
	}
	config := mustLoad(t, dir, minimal+clusterOf())
	var shown bytes.Buffer
	fmt.Fprintf(&shown, "%v %#[1]v %s", *config.Cluster, config.Cluster.Secret)
	slog.New(slog.NewTextHandler(&shown, nil)).Info("", "secret", config.Cluster.Secret)
	if err := json.NewEncoder(&shown).Encode(config); err != nil || strings.Count(shown.String(), "(secret)") != 5 {
		t.Errorf("%v: %s", err, &shown)
	}
}

func TestClusterMistakes(t *testing.T) {
	dir := folderWithSecret(t, testSecret)
	for text, want := range map[string]string{
		"cluster: {listen: a, peers: a}":                                   "cluster.secret_file: required",
		"cluster: yes":                                                     `expected "key: value"`,
		"copies: 2":                                                        "belongs under cluster",
		clusterOf("copys: 2"):                                              `did you mean "copies"`,
		clusterOf("listen: 0.0.0.0:7049"):                                  "cannot call 0.0.0.0:7049",
		clusterOf("listen: [::]:7049"):                                     "cannot call [::]:7049",
		clusterOf("listen: ':7049'"):                                       "cannot call 0.0.0.0:7049",
		clusterOf("listen: 7049"):                                          "has no host",
		clusterOf("listen: a:0"):                                           "port 0",
		clusterOf("listen: a:2049"):                                        "same port as listen.nfs",
		clusterOf("listen: 127.0.0.1", "peers: 192.0.2.1"):                 "loopback",
		clusterOf("peers: []"):                                             "empty",
		clusterOf("peers: [a, 'A:7049']"):                                  "peers[1]: a:7049 is listed twice",
		clusterOf("peers: " + strings.Repeat("a ", 65)):                    "the limit is 64",
		clusterOf("secret_file: nokey"):                                    "there is no file",
		clusterOf("secret_file: ."):                                        "not a plain file",
		clusterOf("copies: 0"):                                             "from 1 to 8",
		clusterOf("roles: [gateway, witness]"):                             "no other role",
		clusterOf("roles: gatewy"):                                         `did you mean "gateway"`,
		clusterOf("too_few_nodes: stop"):                                   "continue or refuse",
		clusterOf("interface: eth0"):                                       "lists none",
		clusterOf("addresses: 192.0.2.10"):                                 "192.0.2.10/24",
		clusterOf("addresses: 192.0.2.0/24"):                               "is a network",
		clusterOf("addresses: 192.0.2.255/24"):                             "broadcast",
		clusterOf("addresses: fe80::1/64"):                                 "ordinary address",
		clusterOf("addresses: 192.0.2.12/24"):                              "a node's own",
		clusterOf("addresses: [192.0.2.9/24, 192.0.2.9/25]"):               "listed twice",
		clusterOf("addresses: 192.0.2.9/24") + "listen: {nfs: 192.0.2.11}": "cannot receive",
		clusterOf("addresses: 192.0.2.9/24") + "listen: {nfs: 0}":          "port 0",
	} {
		_, err := loadIn(t, dir, minimal+text)
		var mistakes *Mistakes
		if !errors.As(err, &mistakes) || len(mistakes.List) != 1 || !strings.Contains(err.Error(), want) {
			t.Errorf("in:\n%s\ngot:  %v\nwant one mistake: %s", text, err, want)
		}
	}
}

func TestAgreedIgnoresSpellingButNoSetting(t *testing.T) {
	dir := folderWithSecret(t, testSecret)
	agreed := func(text string) map[string]string { return mustLoad(t, dir, text).Agreed() }
	base := agreed(minimal + clusterOf())
	respelled := "exports: {path: /vms/, home: 'FILER:/vol/', sync_lag: 0.25m, clients: ['::1', 127.1.2.3/8]}\ncache_size: 1G\n"
	if got := agreed(respelled + clusterOf("listen: other", "roles: gateway")); !maps.Equal(got, base) {
		t.Errorf("got %v; want %v", got, base)
	}
	others := []string{strings.Replace(minimal, "filer", "other", 1) + clusterOf(), minimal + "  - {path: /b, home: 'a:/b'}\n" + clusterOf()}
	for _, key := range []string{"mode: read-only", "validity_lag: 1s", "sync_lag: 1s", "offline: block", "clients: ::1", "root_squash: no"} {
		others = append(others, minimal+"    "+key+"\n"+clusterOf())
	}
	for _, key := range []string{"copies: 1", "too_few_nodes: refuse", "addresses: 192.0.2.9/24"} {
		others = append(others, minimal+clusterOf(key))
	}
	for _, text := range others {
		if maps.Equal(agreed(text), base) {
			t.Errorf("no difference in:\n%s", text)
		}
	}
}
