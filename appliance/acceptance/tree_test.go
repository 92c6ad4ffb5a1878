package acceptance

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
)

// tree is all that must be the same at the edge and at home, by path. The top
// directory is ".".
type tree map[string]facts

type facts struct {
	Kind, Mode, UID, GID uint32
	MTime                int64
	// Content is a regular file's size and hash, or a symlink's target.
	Content string
	// Links is zero for a directory, whose count depends on the file system.
	Links uint32
	// inode matters only in being equal to another path's.
	inode uint64
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return fmt.Sprintf("%d bytes, %x", len(data), sum[:8])
}

func (f facts) String() string {
	return fmt.Sprintf("kind %d, mode %04o, owner %d:%d, %d links, mtime %s, %q",
		f.Kind, f.Mode, f.UID, f.GID, f.Links, time.Unix(0, f.MTime).UTC().Format(time.RFC3339Nano), f.Content)
}

// factsOf leaves Content to the caller.
func factsOf(attr nfs.Fattr) facts {
	f := facts{
		Kind: attr.Type, Mode: attr.FileMode & 0o7777, UID: attr.UID, GID: attr.GID,
		MTime: attr.ModTime().UnixNano(), inode: attr.Fileid,
	}
	if f.Kind != nfs.NF3Dir {
		f.Links = attr.Nlink
	}
	return f
}

// tree reads the whole export.
func (c *client) tree() tree {
	c.t.Helper()
	all := tree{}
	if err := c.walk(all, ".", c.root); err != nil {
		c.t.Fatalf("read the tree at %s: %v", c.address, err)
	}
	return all
}

func (c *client) walk(into tree, name string, file handle) error {
	attr, err := c.getAttr(file)
	f := factsOf(attr)
	var entries []nfs.EntryPlus
	switch attr.Type {
	case nfs.NF3Reg:
		var data []byte
		data, err = c.read(file, 0, math.MaxInt)
		f.Content = digest(data)
	case nfs.NF3Lnk:
		f.Content, err = c.readLink(file)
	case nfs.NF3Dir:
		entries, err = c.list(file)
	}
	if _, seen := into[name]; seen {
		return fmt.Errorf("%q is listed twice", name)
	}
	if err != nil {
		return fmt.Errorf("%q: %w", name, err)
	}
	into[name] = f
	for _, entry := range entries {
		child, err := c.lookup(file, entry.FileName)
		if err != nil {
			return fmt.Errorf("look up %q in %q: %w", entry.FileName, name, err)
		}
		if err := c.walk(into, path.Join(name, entry.FileName), child); err != nil {
			return err
		}
	}
	return nil
}

var kinds = map[fs.FileMode]uint32{0: nfs.NF3Reg, fs.ModeDir: nfs.NF3Dir, fs.ModeSymlink: nfs.NF3Lnk, fs.ModeNamedPipe: nfs.NF3FIFO}

// localTree reads a directory on this machine.
func localTree(t *testing.T, dir string) tree {
	t.Helper()
	all := tree{}
	check(t, filepath.Walk(dir, func(file string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		stat := info.Sys().(*syscall.Stat_t)
		f := factsOf(nfs.Fattr{
			Type: kinds[info.Mode().Type()], FileMode: stat.Mode, UID: stat.Uid, GID: stat.Gid,
			Nlink: uint32(stat.Nlink), Fileid: stat.Ino,
		})
		f.MTime = info.ModTime().UnixNano()
		switch f.Kind {
		case nfs.NF3Reg:
			var data []byte
			data, err = os.ReadFile(file)
			f.Content = digest(data)
		case nfs.NF3Lnk:
			f.Content, err = os.Readlink(file)
		}
		all[path.Join(".", strings.TrimPrefix(file, dir))] = f
		return err
	}))
	return all
}

// under returns the subtree at dir.
func (tr tree) under(dir string) tree {
	sub := tree{}
	for name, f := range tr {
		if rest, ok := strings.CutPrefix(name+"/", dir+"/"); ok {
			sub[path.Clean(rest)] = f
		}
	}
	return sub
}

// edited returns a copy in which edit has changed each file's facts.
func (tr tree) edited(edit func(*facts)) tree {
	changed := tree{}
	for name, f := range tr {
		edit(&f)
		changed[name] = f
	}
	return changed
}

// described puts each file's facts in words, with the first of its names in
// place of its inode.
func (tr tree) described() map[string]string {
	words, firstName := map[string]string{}, map[uint64]string{}
	for _, name := range slices.Sorted(maps.Keys(tr)) {
		f := tr[name]
		words[name] = f.String()
		if first, seen := firstName[f.inode]; seen {
			words[name] += fmt.Sprintf(", a link to %q", first)
		} else {
			firstName[f.inode] = name
		}
	}
	return words
}

// requireSame overlooks the mtimes of symlinks, which Ganesha cannot set.
func requireSame(t *testing.T, what string, got, want tree) {
	t.Helper()
	overlook := func(f *facts) {
		if f.Kind == nfs.NF3Lnk {
			f.MTime = 0
		}
	}
	requireIdentical(t, what, got.edited(overlook), want.edited(overlook))
}

func requireIdentical(t *testing.T, what string, got, want tree) {
	t.Helper()
	gotWords, wantWords := got.described(), want.described()
	either := maps.Clone(got)
	maps.Copy(either, want)
	var differences []string
	for _, name := range slices.Sorted(maps.Keys(either)) {
		if gotWords[name] != wantWords[name] {
			differences = append(differences, fmt.Sprintf("%q\n   got: %s\n  want: %s", name, gotWords[name], wantWords[name]))
		}
	}
	if len(differences) > 0 {
		t.Fatalf("%s: %d of %d paths differ:\n%s", what, len(differences), len(either),
			strings.Join(differences[:min(len(differences), 10)], "\n"))
	}
}
