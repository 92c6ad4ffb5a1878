package fsys

import "slices"

// UID numbers a user.
type UID uint32

// GID numbers a group.
type GID uint32

// Cred is who makes a call. The zero value is root.
type Cred struct {
	UID    UID
	GID    GID
	Groups []GID
}

// The ids of squashed and anonymous callers.
const (
	NobodyUID UID = 65534
	NobodyGID GID = 65534
)

// IsRoot reports whether c is the superuser.
func (c Cred) IsRoot() bool { return c.UID == 0 }

// InGroup reports whether c belongs to gid.
func (c Cred) InGroup(gid GID) bool { return c.GID == gid || slices.Contains(c.Groups, gid) }

// Equal reports whether c and other are the same user with the same groups.
func (c Cred) Equal(other Cred) bool {
	return c.UID == other.UID && c.GID == other.GID && slices.Equal(c.Groups, other.Groups)
}

// Perm is a set of rights to one file.
type Perm uint8

// The rights, placed as in a mode's low three bits.
const (
	MayExecute Perm = 1 << iota
	MayWrite
	MayRead
)
