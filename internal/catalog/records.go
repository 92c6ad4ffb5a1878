package catalog

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// Index is a position in the catalog's log. It orders changes to the catalog
// against answers from home.
type Index uint64

// Seq numbers queued updates in the order in which the edge made them.
type Seq uint64

// Place is a name in a directory.
type Place struct {
	Dir  fsys.FileID
	Name string
}

// Export is what the catalog remembers of an export.
type Export struct {
	ID        fsys.ExportID
	Path      string
	Root      fsys.FileID
	HomeNames []string
	// AnyRoot says that the next top directory that home shows is to be
	// believed: none was seen yet, or the admin confirmed a change of home.
	AnyRoot bool
	Paused  bool
}

// Inode is a file as the edge sees it. While updates to a regular file's data
// are queued, the chunk store has its newer size and times.
type Inode struct {
	fsys.Attr
	Export fsys.ExportID
	// Place is where the file was last given a name: for a directory, its only
	// one. A root is its own parent.
	Place Place
	// Names counts the directory entries in the catalog that lead here.
	Names uint32
	// Gone says that the file no longer exists. It is never unset.
	Gone     bool
	Target   string // empty until a symlink is read
	Verifier fsys.Verifier
	// Generation rises when someone else changes the file at home.
	Generation uint64
	// MTimeSet is the moment at which MTime got its value. A later write
	// outranks it.
	MTimeSet fsys.Time

	Listing Listing
	Queued  Queued
	Home    Binding
	Custody Custody
}

// Listing is what the edge knows of a directory's entries.
type Listing struct {
	Children   uint32
	LastCookie fsys.Cookie
	// Complete says that the entries were once all of them.
	Complete bool
	// Of and At say which version of home's directory was listed, and when.
	Of Stamp
	At fsys.Time
	// Guessed says that a name was called absent without asking home.
	Guessed bool
}

// Queued counts the updates that refer to a file.
type Queued struct {
	Updates uint32 // as Object or Victim
	Data    uint32 // the part of Updates that is OpData
	Names   uint32 // to names in this directory
	// Last is the newest with this file as Object; Update.Prev leads on.
	Last Seq
	// OpenData is an OpData that has not started, and so covers new writes.
	OpenData Seq
}

// Binding ties an inode to a file at home.
type Binding struct {
	Handle string // empty until home has the file
	Volume uint64
	// Seen is the state of home's file that the edge's copy is based on.
	Seen fsys.Attr
	// Places are names that home has for the file now, whatever is still queued.
	Places []Place
	// Settled is when Seen last changed. An answer asked for earlier is old.
	Settled Index
	// Checked is a moment at which Seen was current.
	Checked fsys.Time
	Writing Writing
}

// Writing says what an unfinished write-back may have done to home's file.
type Writing struct {
	Active           bool
	MinSize, MaxSize int64
	// Until is the latest that one of its writes can land, by home's clock.
	Until fsys.Time
	// MTime is the mtime that it sets last.
	MTime fsys.Time
	// LentWrite says that it may have made the file writable by its owner.
	LentWrite bool
}

// Stamp tells one version of a home file from another.
type Stamp struct {
	Size         int64
	MTime, CTime fsys.Time
}

// StampOf picks a's stamp.
func StampOf(a fsys.Attr) Stamp { return Stamp{a.Size, a.MTime, a.CTime} }

// maxPlaces bounds how many names of a hard-linked file are remembered for
// finding it again.
const maxPlaces = 8

// AddPlace notes that home has the file under p.
func (b *Binding) AddPlace(p Place) {
	if len(b.Places) < maxPlaces && !slices.Contains(b.Places, p) {
		b.Places = append(b.Places, p)
	}
}

// DropPlace notes that home no longer has the file under p.
func (b *Binding) DropPlace(p Place) {
	b.Places = slices.DeleteFunc(b.Places, func(other Place) bool { return other == p })
}

// IsDir reports whether n is a directory.
func (n *Inode) IsDir() bool { return n.Kind == fsys.Directory }

// IsRoot reports whether n is an export's top directory.
func (n *Inode) IsRoot() bool { return n.Place.Dir == n.ID }

// Bound reports whether home has, or had, the file.
func (n *Inode) Bound() bool { return n.Home.Handle != "" }

// Busy reports whether any queued update refers to n.
func (n *Inode) Busy() bool { return n.Queued.Updates > 0 || n.Queued.Names > 0 }

// Touch moves ctime to now, and forward even if the clock went back.
func (n *Inode) Touch(now fsys.Time) { n.CTime = max(now, n.CTime+1) }

// NoteWrites brings in a regular file's size and the time of its last write.
func (n *Inode) NoteWrites(size int64, written fsys.Time) {
	n.Size = size
	n.CTime = max(n.CTime, written)
	if written > n.MTimeSet {
		n.MTime, n.MTimeSet = written, written
	}
}

func (n *Inode) loose() bool { return n.Names == 0 && !n.IsRoot() && !n.Busy() }

func (n *Inode) unused() bool { return n.Gone && n.loose() && n.Listing.Children == 0 }

func (n *Inode) dataUnused() bool { return n.Gone && n.Kind == fsys.Regular && n.Queued.Data == 0 }

// Entry is what a name stands for.
type Entry struct {
	Child  fsys.FileID // zero if the name is free
	Cookie fsys.Cookie
	// Queued counts the updates to this name. While there are any, what home
	// says of the name is out of date.
	Queued uint32
}

// Op is what an update does. The values are stored.
type Op uint8

// The operations, with the fields that each uses beside Object.
const (
	OpCreate Op = iota + 1 // At, Change
	OpData                 // all that is dirty when it runs
	OpAttr                 // Change
	OpLink                 // At
	OpRename               // At, To, Victim
	OpRemove               // At
)

func (op Op) String() string {
	names := [...]string{"", "create", "write", "setattr", "link", "rename", "remove"}
	if int(op) >= len(names) {
		return "unknown"
	}
	return names[op]
}

// Update is a change that home does not have yet.
type Update struct {
	Seq Seq
	// Ticket and Since are those of the oldest change that this update stands
	// for: a flush waits by Ticket, and sync_lag counts from Since.
	Ticket Seq
	Since  fsys.Time
	Prev   Seq // the one before it on the same Object
	Export fsys.ExportID
	Op     Op
	Who    fsys.Cred
	Object fsys.FileID
	Kind   fsys.Kind // of Object
	At, To Place
	Victim fsys.FileID // what a rename replaces
	Change fsys.Change
	// Implied marks times that only follow from other changes. Home may
	// decline them.
	Implied bool
	// Above lists the directories that hold what it touches, up to the root.
	Above []fsys.FileID
	// Attempted says that it may have run at home. From then on nothing is
	// merged into it.
	Attempted bool
	// Runner is who is replaying it now. Its claim ends with its tenure.
	Runner TenureID
	// Failures counts the replays that ended in a hold.
	Failures uint32
	// Dropped says that it is no longer needed, and goes once its Runner lets go.
	Dropped bool
	Hold    Hold
}

// Hold says why an update cannot go on. The zero value is no hold.
type Hold struct {
	Cause    string
	Conflict bool // or else home refused it
}

// Places lists the names that u changes.
func (u *Update) Places() []Place {
	switch {
	case u.To.Dir != 0:
		return []Place{u.At, u.To}
	case u.At.Dir != 0:
		return []Place{u.At}
	}
	return nil
}

// header holds the catalog's identity and counters.
type header struct {
	Identity   [8]byte
	LastFile   fsys.FileID
	LastSeq    Seq
	LastExport fsys.ExportID
	// LastReceipt counts the receipts ever kept.
	LastReceipt uint64
}

// listed is a directory entry, found by its cookie.
type listed struct {
	Name  string
	Child fsys.FileID
}

// fileRef is a record that only points at a file.
type fileRef struct {
	Export fsys.ExportID
	File   fsys.FileID
}
