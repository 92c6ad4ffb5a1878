package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	minSecretLen  = 32 // characters
	maxSecretFile = 64 << 10

	secretRecipe = `make one with "head -c 32 /dev/urandom | base64"`
)

// Secret is what the nodes of a cluster derive their keys from. It hides from
// fmt, slog and encoders.
type Secret []byte

// Format implements fmt.Formatter.
func (Secret) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(secret)") }

// MarshalText implements encoding.TextMarshaler.
func (Secret) MarshalText() ([]byte, error) { return []byte("(secret)"), nil }

// readSecret gives the same bytes whatever encoding and line ends an editor
// saved the file with. written is the path as the configuration spells it.
func readSecret(file, written string) (Secret, error) {
	info, err := os.Stat(file)
	switch {
	case err != nil && len(written) >= minSecretLen && !filepath.IsAbs(written) && !strings.Contains(written, "."):
		return nil, errors.New("there is no such file; this key takes the path of a file that holds the secret, not the secret itself")
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("there is no file %s; copy it from another node, or for a new cluster %s", file, secretRecipe)
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a plain file", file)
	}
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	raw, err := io.ReadAll(io.LimitReader(f, maxSecretFile+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxSecretFile {
		return nil, fmt.Errorf("%s has more than %d bytes, too many for a secret", file, maxSecretFile)
	}
	lines, err := decodeLines(raw)
	text := strings.TrimSpace(strings.Join(lines, "\n"))
	notText := func(c rune) bool { return c == utf8.RuneError || unicode.IsControl(c) && !unicode.IsSpace(c) }
	if err != nil || strings.ContainsFunc(text, notText) {
		return nil, fmt.Errorf("%s is not UTF-8 text; %s", file, secretRecipe)
	}
	if length := utf8.RuneCountInString(text); length < minSecretLen {
		return nil, fmt.Errorf("the secret in %s has %d characters, and needs %d or more; %s", file, length, minSecretLen, secretRecipe)
	}
	return Secret(text), nil
}
