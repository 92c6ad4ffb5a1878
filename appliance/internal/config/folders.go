package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

func (r *reader) parseLocalPath(text string) (string, error) {
	switch {
	case strings.HasPrefix(text, "$") || strings.Contains(text, "${"):
		return "", fmt.Errorf("%q has a variable, and variables are not expanded; write the path out", text)
	case strings.Contains(text, `\`):
		return "", fmt.Errorf("%s has a backslash; use / between folders", text)
	case strings.HasPrefix(text, "~/"):
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("cannot expand the ~ in %q: %w", text, err)
		}
		return filepath.Join(home, text[2:]), nil
	case strings.HasPrefix(text, "~"):
		return "", fmt.Errorf("only ~/ is expanded; write %q out", text)
	case filepath.IsAbs(text):
		return filepath.Clean(text), nil
	}
	return filepath.Join(r.base, text), nil
}

// checkFolder refuses a path at which there can never be a folder.
func checkFolder(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%s is below a file, so it cannot be a folder", path)
	case err == nil && !info.IsDir():
		return fmt.Errorf("%s is a file, not a folder", path)
	}
	return nil
}

// resolveLinks follows the symbolic links in as much of a path as exists.
func resolveLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolveLinks(parent), filepath.Base(path))
	}
	return path
}

// foldersOverlap reports whether one folder is in the other, by name or
// through links.
func foldersOverlap(home, dataDir string) bool {
	if nested(home, dataDir) {
		return true
	}
	// Home may be a mount whose server is away, where a system call hangs and
	// cannot be interrupted. That must not stop a command, so the goroutine is
	// left to end when the call does.
	resolved := make(chan string, 1)
	go func() { resolved <- resolveLinks(home) }()
	select {
	case home = <-resolved:
		return nested(home, resolveLinks(dataDir))
	case <-time.After(2 * time.Second):
		return false
	}
}

// diskSize is the size of the file system that holds dir, or will hold it. It
// is 0 if the file system does not say.
func diskSize(dir string) int64 {
	for {
		var stat syscall.Statfs_t
		if syscall.Statfs(dir, &stat) == nil {
			return int64(stat.Blocks * uint64(stat.Bsize))
		}
		if dir == filepath.Dir(dir) {
			return 0
		}
		dir = filepath.Dir(dir)
	}
}

// defaultCacheSize is 80% of the disk, in whole MiB.
func defaultCacheSize(dataDir string) int64 {
	return max(MinCacheSize, (diskSize(dataDir)/5*4)&^(1<<20-1))
}
