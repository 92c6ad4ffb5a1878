package nfs3

import "github.com/nearside/nearside/internal/nfs3wire"

// effect is what a procedure does at home, which decides whether it may be sent
// twice and whether it may be left on its way.
type effect int

const (
	looks effect = iota
	overwrites
	changesNames
)

type procedure struct {
	number uint32
	name   string
	class  class
	effect effect
	// findsName says that NOENT may be about a name. Otherwise it is about a
	// handle, from a server whose handles stand for paths.
	findsName bool
	// doubtStale says that STALE is believed only the second time. In these
	// procedures go-nfs misreads a handle that straddles its read buffer.
	doubtStale bool
}

var (
	procNull        = procedure{number: nfs3wire.ProcNull, name: "NULL", class: probe}
	procGetAttr     = procedure{number: nfs3wire.ProcGetAttr, name: "GETATTR", class: metadata, doubtStale: true}
	procSetAttr     = procedure{number: nfs3wire.ProcSetAttr, name: "SETATTR", class: metadata, effect: overwrites, doubtStale: true}
	procLookup      = procedure{number: nfs3wire.ProcLookup, name: "LOOKUP", class: metadata, findsName: true}
	procReadLink    = procedure{number: nfs3wire.ProcReadLink, name: "READLINK", class: metadata, doubtStale: true}
	procRead        = procedure{number: nfs3wire.ProcRead, name: "READ", class: bulk}
	procWrite       = procedure{number: nfs3wire.ProcWrite, name: "WRITE", class: bulk, effect: overwrites}
	procCreate      = procedure{number: nfs3wire.ProcCreate, name: "CREATE", class: metadata, effect: changesNames}
	procMkdir       = procedure{number: nfs3wire.ProcMkdir, name: "MKDIR", class: metadata, effect: changesNames}
	procSymlink     = procedure{number: nfs3wire.ProcSymlink, name: "SYMLINK", class: metadata, effect: changesNames}
	procMknod       = procedure{number: nfs3wire.ProcMknod, name: "MKNOD", class: metadata, effect: changesNames}
	procRemove      = procedure{number: nfs3wire.ProcRemove, name: "REMOVE", class: metadata, effect: changesNames, findsName: true}
	procRmdir       = procedure{number: nfs3wire.ProcRmdir, name: "RMDIR", class: metadata, effect: changesNames, findsName: true}
	procRename      = procedure{number: nfs3wire.ProcRename, name: "RENAME", class: metadata, effect: changesNames, findsName: true}
	procLink        = procedure{number: nfs3wire.ProcLink, name: "LINK", class: metadata, effect: changesNames}
	procReadDir     = procedure{number: nfs3wire.ProcReadDir, name: "READDIR", class: metadata}
	procReadDirPlus = procedure{number: nfs3wire.ProcReadDirPlus, name: "READDIRPLUS", class: metadata}
	procFSStat      = procedure{number: nfs3wire.ProcFSStat, name: "FSSTAT", class: metadata, doubtStale: true}
	procFSInfo      = procedure{number: nfs3wire.ProcFSInfo, name: "FSINFO", class: metadata, doubtStale: true}
	// COMMIT waits for a disk, which would hold up metadata on a serial server.
	procCommit = procedure{number: nfs3wire.ProcCommit, name: "COMMIT", class: bulk, doubtStale: true}
)
