// Package remote is the one interface through which nearside reaches a home,
// and the Link that notices when that home is away.
package remote

import (
	"context"
	"errors"

	"github.com/nearside/nearside/internal/fsys"
)

// ErrUnreachable says that home gave no answer. The call may or may not have
// run there.
var ErrUnreachable = errors.New("home is unreachable")

// Handle is home's opaque name for a file. It is stored. It may go stale at
// any time, and one file may have several.
type Handle string

// File is a file at home. Volume and Attr.ID, which is home's own number,
// together tell it from every other file that exists there at the moment.
type File struct {
	Handle Handle
	Volume uint64
	Attr   fsys.Attr
}

// Entry is a name in a directory at home.
type Entry struct {
	Name string
	File File
}

// Receipt is home's answer to a write.
type Receipt struct {
	// Stable says that the bytes are on stable storage. If not, they are once
	// a later Commit returns the same Verifier.
	Stable   bool
	Verifier fsys.Verifier
	// MTime is the file's mtime after the write, or zero if home did not say.
	MTime fsys.Time
}

// Home is a file system far away. Its methods are safe for concurrent use,
// return soon after their context ends, and keep no buffer that they are given.
//
// An error matches ErrUnreachable or the context's error if the outcome is
// unknown, one of fsys's errors if home refused, and neither if home failed.
// A handle that names no file gives fsys.ErrStale. No method repeats a name
// change by itself. Every change but an unstable Write is on stable storage
// when it returns.
type Home interface {
	// Ping makes the cheapest round trip there is, never queued behind data.
	Ping(ctx context.Context) error
	// Root finds the top directory afresh.
	Root(ctx context.Context) (File, error)
	Space(ctx context.Context, root Handle) (fsys.Space, error)

	Stat(ctx context.Context, who fsys.Cred, file Handle) (File, error)
	Lookup(ctx context.Context, who fsys.Cred, dir Handle, name string) (File, error)
	// List hands over a directory a page at a time, without "." and ".." or any
	// name that no directory can hold. A name may come twice. Only a nil
	// return says that the listing is whole.
	List(ctx context.Context, who fsys.Cred, dir Handle, page func([]Entry) error) error
	ReadLink(ctx context.Context, who fsys.Cred, file Handle) (string, error)
	// Read fills buf unless the file ends first. The File is as home had it
	// once the last of the bytes was read.
	Read(ctx context.Context, who fsys.Cred, file Handle, offset int64, buf []byte) (int, File, error)

	// Write writes all of data. If home restarts between its parts, it fails
	// with ErrUnreachable.
	Write(ctx context.Context, who fsys.Cred, file Handle, offset int64, data []byte, stable bool) (Receipt, error)
	Commit(ctx context.Context, who fsys.Cred, file Handle) (fsys.Verifier, error)
	SetAttr(ctx context.Context, who fsys.Cred, file Handle, change fsys.Change) (File, error)
	// Create makes a file of any kind, and fails with fsys.ErrExist if the name
	// is taken. Home may ignore some of spec.Attrs; the result shows which.
	Create(ctx context.Context, who fsys.Cred, dir Handle, name string, spec fsys.Spec) (File, error)
	Link(ctx context.Context, who fsys.Cred, file, dir Handle, name string) error
	Rename(ctx context.Context, who fsys.Cred, fromDir Handle, fromName string, toDir Handle, toName string) error
	// Remove removes one name, which the caller expects to be of this kind.
	Remove(ctx context.Context, who fsys.Cred, dir Handle, name string, kind fsys.Kind) error

	Close() error
}
