package cli

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nearside/nearside/appliance/internal/config"
)

func everyCommand(command *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{command}
	for _, child := range command.Commands() {
		all = append(all, everyCommand(child)...)
	}
	return all
}

// parse passes a command line through the real parser, and runs nothing.
func parse(args []string) error {
	root := newRoot()
	for _, command := range everyCommand(root) {
		command.RunE = func(*cobra.Command, []string) error { return nil }
	}
	root.SetArgs(args)
	root.SetOut(io.Discard)
	return root.Execute()
}

func readDoc(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../../..", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// commandLine matches a call at the start of a line, or in backquotes.
var commandLine = regexp.MustCompile("(?m)^ *nearside ([^\n#]+)|`nearside ([^`]+)`")

func wantExamplesToParse(t *testing.T, where, text string) {
	t.Helper()
	examples := commandLine.FindAllStringSubmatch(text, -1)
	if len(examples) == 0 {
		t.Errorf("%s has no example", where)
	}
	for _, example := range examples {
		if err := parse(strings.Fields(example[1] + example[2])); err != nil {
			t.Errorf("%s: %s: %v", where, example[0], err)
		}
	}
}

func TestExamplesParse(t *testing.T) {
	if parse([]string{"flush", "--timeout", "soon"}) == nil || parse([]string{"flsh"}) == nil {
		t.Fatal("the parser accepts wrong calls")
	}
	for _, command := range everyCommand(newRoot()) {
		wantExamplesToParse(t, "the help of "+command.CommandPath(), command.Example)
	}
	for _, name := range []string{"docs/commands.md", "docs/configuration.md"} {
		wantExamplesToParse(t, name, readDoc(t, name))
	}
}

func TestEveryCommandAndFlagIsDocumented(t *testing.T) {
	doc := readDoc(t, "docs/commands.md")
	for _, command := range everyCommand(newRoot()) {
		if !strings.Contains(doc, command.CommandPath()) {
			t.Errorf("no example of %s", command.CommandPath())
		}
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			if !strings.Contains(doc, "--"+flag.Name) {
				t.Errorf("no word on %s --%s", command.CommandPath(), flag.Name)
			}
		})
	}
}

func TestDocumentedConfigurationsLoad(t *testing.T) {
	doc := readDoc(t, "docs/configuration.md")
	var files []string
	for _, block := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(doc, -1) {
		files = append(files, block[1])
	}
	homes := regexp.MustCompile("`([^` ]*:/[^`]+|\\[nfs:[^`]+)`").FindAllStringSubmatch(doc, -1)
	if len(files) == 0 || len(homes) == 0 {
		t.Fatalf("found %d files and %d homes", len(files), len(homes))
	}
	for _, home := range homes {
		if home[1] != "s3://" {
			files = append(files, "exports:\n  - path: /vms\n    home: "+home[1])
		}
	}
	for _, text := range append(files, readDoc(t, "appliance.yaml")) {
		file := filepath.Join(t.TempDir(), "appliance.yaml")
		secret := filepath.Join(filepath.Dir(file), "cluster.key")
		if err := errors.Join(os.WriteFile(file, []byte(text), 0o600), os.WriteFile(secret, []byte(strings.Repeat("s", 32)), 0o600)); err != nil {
			t.Fatal(err)
		}
		if _, err := config.Load(file); err != nil {
			t.Errorf("%v\nin:\n%s", err, text)
		}
	}
}
