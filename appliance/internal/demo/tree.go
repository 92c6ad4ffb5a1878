package demo

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// tree is what a folder should hold: the content of each file, by its path.
type tree map[string][]byte

const (
	diskFile     = "disk.img"
	settingsFile = "settings.txt"
	oldLogFile   = "old.log"
	diskSize     = 32 << 20
)

func firstFiles() tree {
	return tree{
		diskFile:     randomBytes(diskSize),
		settingsFile: []byte("written at home\n"),
		oldLogFile:   []byte("to be removed at the edge\n"),
	}
}

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.Read(data) // never fails
	return data
}

func (t tree) clone() tree {
	clone := tree{}
	for name, content := range t {
		clone[name] = bytes.Clone(content)
	}
	return clone
}

func (t tree) names() []string { return slices.Sorted(maps.Keys(t)) }

func (t tree) size() (total int64) {
	for _, content := range t {
		total += int64(len(content))
	}
	return total
}

func (t tree) writeTo(dir string) error {
	for name, content := range t {
		file := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(file, content, 0o644); err != nil {
			return err
		}
	}
	return nil
}

// compare fails unless dir holds these files, with these bytes, and no others.
func (t tree) compare(dir string) error {
	folder := os.DirFS(dir)
	for _, name := range t.names() {
		content, err := fs.ReadFile(folder, name)
		if err != nil {
			return err
		}
		if !bytes.Equal(content, t[name]) {
			return fmt.Errorf("%s has the wrong content", name)
		}
	}
	return fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if _, expected := t[name]; err == nil && !entry.IsDir() && !expected {
			return fmt.Errorf("%s should not be there", name)
		}
		return err
	})
}
