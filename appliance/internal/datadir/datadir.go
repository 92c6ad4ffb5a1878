// Package datadir owns the top of a node's data directory: its lock, its
// format version, and the files through which commands find the running node.
package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	format = 1 // of the directory's layout and of the JSON files at its top

	manifestFile = "nearside.json"
	pidFile      = "node.pid"
	nodeFile     = "node.json"
	tokenFile    = "admin.token"
	draftSuffix  = ".new"

	// lockPatience outlasts a command's look at the lock.
	lockPatience = time.Second
)

// manifest marks a folder as a data directory.
type manifest struct {
	Format  int      `json:"format"`
	Exports []string `json:"exports"` // every path that was ever served
}

// Dir is a data directory that this process has locked.
type Dir struct {
	path     string
	lock     *os.File // the directory itself, so that there is no lock file to delete by mistake
	manifest manifest
}

// Open locks the data directory at path and makes it private. It sets up a
// missing or empty folder, and refuses one that holds something else.
func Open(path string) (*Dir, error) {
	if err := MakeDir(path); err != nil {
		return nil, fmt.Errorf("create data_dir: %w", err)
	}
	lock, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("open data_dir: %w", err)
	}
	d := &Dir{path: path, lock: lock}
	if err := d.claim(); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return d, nil
}

func (d *Dir) claim() error {
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(10 * time.Millisecond) {
		err := syscall.Flock(int(d.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			break
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return fmt.Errorf("lock data_dir %s: %w", d.path, err)
		}
		if time.Now().After(deadline) {
			return inUse(d.path)
		}
	}
	var err error
	if d.manifest, err = readManifest(d.path); err != nil {
		return err
	}
	if err := d.lock.Chmod(0o700); err != nil {
		return fmt.Errorf("make data_dir private: %w", err)
	}
	if err := d.Withdraw(); err != nil { // what a killed node left
		return err
	}
	if d.manifest.Format == 0 {
		d.manifest = manifest{Format: format, Exports: []string{}}
		if err := d.writeJSON(manifestFile, d.manifest); err != nil {
			return err
		}
	}
	return d.write(pidFile, fmt.Appendf(nil, "%d\n", os.Getpid()))
}

// CheckFree fails, naming the holder, if a node has the directory. It changes
// nothing.
func CheckFree(path string) error {
	held, err := isHeld(path)
	if held {
		return inUse(path)
	}
	return err
}

func isHeld(path string) (bool, error) {
	dir, err := os.Open(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case errors.Is(err, fs.ErrPermission):
		return false, fmt.Errorf("%w; data_dir is private to the user that runs nearside serve", err)
	case err != nil:
		return false, fmt.Errorf("open data_dir: %w", err)
	}
	defer func() { _ = dir.Close() }()
	switch err := syscall.Flock(int(dir.Fd()), syscall.LOCK_SH|syscall.LOCK_NB); {
	case errors.Is(err, syscall.EWOULDBLOCK):
		return true, nil
	case err != nil:
		return false, fmt.Errorf("lock data_dir %s: %w", path, err)
	}
	return false, nil
}

func inUse(path string) error {
	holder := "another nearside serve"
	if text, err := os.ReadFile(filepath.Join(path, pidFile)); err == nil {
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			holder += fmt.Sprintf(" (process %d)", pid)
		}
	}
	return fmt.Errorf("data_dir %s is already in use by %s; stop that one, or give this one its own data_dir", path, holder)
}

// ServedExports returns the path of every export that was ever served from the
// directory. It fails where Open would refuse the directory's contents, and
// changes nothing.
func ServedExports(path string) ([]string, error) {
	m, err := readManifest(path)
	return m.Exports, err
}

// readManifest returns the zero manifest for a missing or empty folder.
func readManifest(path string) (manifest, error) {
	var m manifest
	err := readJSON(filepath.Join(path, manifestFile), &m)
	if !errors.Is(err, fs.ErrNotExist) {
		return m, err
	}
	entries, err := os.ReadDir(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return m, fmt.Errorf("read data_dir: %w", err)
	}
	for _, entry := range entries {
		if name := entry.Name(); name != "lost+found" && name != manifestFile+draftSuffix {
			return m, fmt.Errorf("data_dir %s holds %q but no %s, so it is not nearside's; use a new or empty folder", path, name, manifestFile)
		}
	}
	return m, nil
}

// MarkServed durably adds export paths to those that ServedExports returns.
func (d *Dir) MarkServed(exports []string) error {
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.manifest.Exports, exports))))
	if slices.Equal(all, d.manifest.Exports) {
		return nil
	}
	d.manifest.Exports = all
	return d.writeJSON(manifestFile, d.manifest)
}

// Close releases the directory.
func (d *Dir) Close() error {
	return errors.Join(d.Withdraw(), d.remove(pidFile), d.lock.Close())
}

// readJSON reads one of our files, after checking its format.
func readJSON(file string, into any) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	var header struct{ Format int }
	if err := json.Unmarshal(text, &header); err != nil {
		return fmt.Errorf("%s is damaged: %w", file, err)
	}
	if header.Format != format {
		return fmt.Errorf("%s has format %d, and this nearside knows only format %d; use the version that wrote it", file, header.Format, format)
	}
	if err := json.Unmarshal(text, into); err != nil {
		return fmt.Errorf("%s is damaged: %w", file, err)
	}
	return nil
}

func (d *Dir) writeJSON(name string, content any) error {
	text, err := json.Marshal(content)
	if err != nil {
		return err
	}
	return d.write(name, append(text, '\n'))
}

// write replaces a file whole. After a nil return it survives power loss.
func (d *Dir) write(name string, content []byte) error {
	file := filepath.Join(d.path, name)
	if err := d.remove(name + draftSuffix); err != nil {
		return err
	}
	draft, err := os.OpenFile(file+draftSuffix, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = draft.Write(content)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), file); err != nil {
		return err
	}
	return d.lock.Sync()
}

func (d *Dir) remove(name string) error {
	if err := os.Remove(filepath.Join(d.path, name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// MakeDir is os.MkdirAll whose new folders survive power loss.
func MakeDir(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := MakeDir(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
