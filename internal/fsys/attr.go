// Package fsys holds the words that every layer shares: file ids, attributes,
// credentials and errors. It knows no protocol.
package fsys

import "time"

// Limits on what a caller may store.
const (
	MaxNameLen   = 255
	MaxTargetLen = 4095
	MaxFileSize  = 1 << 50
	MaxLinks     = 65000
)

// FileID numbers a file. The edge never reuses one. Zero means no file.
type FileID uint64

// ExportID numbers an export for the life of a data directory.
type ExportID uint32

// Kind is a file's type. The values are stored, and match NFS's.
type Kind uint8

// The kinds of file.
const (
	Regular Kind = iota + 1
	Directory
	BlockDevice
	CharDevice
	Symlink
	Socket
	FIFO
)

// Mode holds the twelve POSIX permission bits, without the file's type.
type Mode uint32

// The mode bits that have rules of their own.
const (
	SetUID   Mode = 0o4000
	SetGID   Mode = 0o2000
	Sticky   Mode = 0o1000
	ModeBits Mode = 0o7777
)

// Time is nanoseconds since the Unix epoch.
type Time int64

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time(t.UnixNano()) }

// Std converts t back.
func (t Time) Std() time.Time { return time.Unix(0, int64(t)) }

// Device numbers a block or character device.
type Device struct{ Major, Minor uint32 }

// Attr is what stat reports.
type Attr struct {
	ID     FileID
	Kind   Kind
	Mode   Mode
	Links  uint32
	UID    UID
	GID    GID
	Size   int64
	Used   int64
	Device Device
	ATime  Time
	MTime  Time
	CTime  Time
}

// Delta is a file's attributes just before and just after one change, with no
// other change between them.
type Delta struct{ Before, After Attr }

// Fields is a set of the attributes that a Change sets. The values are stored.
type Fields uint8

// The attributes that can be set. A Now field stands for the server's clock
// and excludes its explicit twin.
const (
	FieldMode Fields = 1 << iota
	FieldUID
	FieldGID
	FieldSize
	FieldATime
	FieldMTime
	FieldATimeNow
	FieldMTimeNow
)

// Change sets the attributes named in Fields.
type Change struct {
	Fields Fields
	Mode   Mode
	UID    UID
	GID    GID
	Size   int64
	ATime  Time
	MTime  Time
}

// Has reports whether c sets any of the fields.
func (c Change) Has(fields Fields) bool { return c.Fields&fields != 0 }

// Spec describes a file to create.
type Spec struct {
	Kind   Kind
	Attrs  Change
	Target string // of a symlink
	Device Device // of a device
}

// Space is a file system's capacity.
type Space struct {
	TotalBytes, FreeBytes, AvailableBytes uint64
	TotalFiles, FreeFiles                 uint64
}

// Cookie marks a place in a directory listing. Zero is the start.
type Cookie uint64

// Verifier is eight opaque bytes that tell one run of a server, or one
// exclusive create, from another.
type Verifier [8]byte

// Range is the bytes from Start up to, but not including, End.
type Range struct{ Start, End int64 }

// Len is the number of bytes in r.
func (r Range) Len() int64 { return r.End - r.Start }
