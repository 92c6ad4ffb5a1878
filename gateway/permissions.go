package gateway

import (
	"slices"
	"strings"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
)

const groupExecute fsys.Mode = 0o010

func squashRoot(who fsys.Cred) fsys.Cred {
	if who.UID == 0 {
		who.UID = fsys.NobodyUID
	}
	if who.GID == 0 {
		who.GID = fsys.NobodyGID
	}
	if slices.Contains(who.Groups, 0) {
		who.Groups = slices.DeleteFunc(slices.Clone(who.Groups), func(gid fsys.GID) bool { return gid == 0 })
	}
	return who
}

func rightsTo(node *catalog.Inode, who fsys.Cred) fsys.Perm {
	switch {
	case who.IsRoot() && (node.IsDir() || node.Mode&0o111 != 0):
		return fsys.MayRead | fsys.MayWrite | fsys.MayExecute
	case who.IsRoot():
		return fsys.MayRead | fsys.MayWrite
	case who.UID == node.UID:
		return fsys.Perm(node.Mode >> 6 & 7)
	case who.InGroup(node.GID):
		return fsys.Perm(node.Mode >> 3 & 7)
	}
	return fsys.Perm(node.Mode & 7)
}

func (c call) may(node *catalog.Inode, want fsys.Perm) error {
	if rightsTo(node, c.who)&want != want {
		return fsys.ErrAccess
	}
	return nil
}

func (c call) owns(node *catalog.Inode) bool { return c.who.IsRoot() || c.who.UID == node.UID }

// mayUseData checks a read or a write, for which any one of the rights will do.
// The owner always may: NFS cannot know what the mode was when it opened the file.
func (c call) mayUseData(node *catalog.Inode, anyOf fsys.Perm) error {
	switch {
	case node.IsDir():
		return fsys.ErrIsDir
	case node.Kind != fsys.Regular:
		return fsys.ErrInvalid
	case !c.owns(node) && rightsTo(node, c.who)&anyOf == 0:
		return fsys.ErrAccess
	}
	return nil
}

func (c call) mayUseDir(dir *catalog.Inode, want fsys.Perm) error {
	if !dir.IsDir() {
		return fsys.ErrNotDir
	}
	return c.may(dir, want)
}

// mayUnlink checks taking one of child's names out of dir.
func (c call) mayUnlink(dir, child *catalog.Inode) error {
	if err := c.may(dir, fsys.MayWrite|fsys.MayExecute); err != nil {
		return err
	}
	if dir.Mode&fsys.Sticky != 0 && !c.owns(dir) && !c.owns(child) {
		return fsys.ErrNotPermitted
	}
	return nil
}

// mayChange checks all of a change but its size.
func (c call) mayChange(node *catalog.Inode, change fsys.Change) error {
	givesAway := change.Has(fsys.FieldUID) && change.UID != node.UID ||
		change.Has(fsys.FieldGID) && change.GID != node.GID && !c.who.InGroup(change.GID)
	const ownerOnly = fsys.FieldMode | fsys.FieldUID | fsys.FieldGID | fsys.FieldATime | fsys.FieldMTime
	switch {
	case givesAway && !c.who.IsRoot(), change.Has(ownerOnly) && !c.owns(node):
		return fsys.ErrNotPermitted
	case change.Has(fsys.FieldATimeNow|fsys.FieldMTimeNow) && !c.owns(node):
		return c.may(node, fsys.MayWrite)
	}
	return nil
}

// allowedMode keeps a user from making a file set-gid to a group it is not in.
func (c call) allowedMode(mode fsys.Mode, group fsys.GID) fsys.Mode {
	if !c.who.IsRoot() && !c.who.InGroup(group) {
		mode &^= fsys.SetGID
	}
	return mode & fsys.ModeBits
}

// withoutSetID is the mode that a file is left with by a write or a chown.
func withoutSetID(mode fsys.Mode) fsys.Mode {
	if mode&groupExecute != 0 {
		mode &^= fsys.SetGID
	}
	return mode &^ fsys.SetUID
}

func isDots(name string) bool { return name == "." || name == ".." }

func checkName(name string) error {
	switch {
	case len(name) > fsys.MaxNameLen:
		return fsys.ErrNameTooLong
	case name == "" || strings.ContainsAny(name, "/\x00"):
		return fsys.ErrAccess // as other NFS servers say
	}
	return nil
}
