// Package nfs3wire holds the numbers and shared structures of NFS version 3
// and its MOUNT protocol (RFC 1813), for both servers and clients.
package nfs3wire

// The programs and their versions.
const (
	Program      uint32 = 100003
	Version      uint32 = 3
	MountProgram uint32 = 100005
	MountVersion uint32 = 3
)

// The procedures of NFS.
const (
	ProcNull uint32 = iota
	ProcGetAttr
	ProcSetAttr
	ProcLookup
	ProcAccess
	ProcReadLink
	ProcRead
	ProcWrite
	ProcCreate
	ProcMkdir
	ProcSymlink
	ProcMknod
	ProcRemove
	ProcRmdir
	ProcRename
	ProcLink
	ProcReadDir
	ProcReadDirPlus
	ProcFSStat
	ProcFSInfo
	ProcPathConf
	ProcCommit
)

// The procedures of MOUNT.
const (
	MountProcNull uint32 = iota
	MountProcMount
	MountProcDump
	MountProcUnmount
	MountProcUnmountAll
	MountProcExport
)

// Sizes in bytes.
const (
	MaxHandleSize   = 64
	MaxMountPathLen = 1024
	MaxMountNameLen = 255
	AttrSize        = 84 // fattr3
)

// Stability is stable_how: how far a WRITE's data has got towards the disk.
type Stability uint32

// The levels of stability.
const (
	Unstable Stability = iota
	DataSync
	FileSync
)

// CreateMode is createmode3: what CREATE does when the name is taken.
type CreateMode uint32

// The modes of CREATE.
const (
	CreateUnchecked CreateMode = iota
	CreateGuarded
	CreateExclusive
)

// Access is a set of the rights that ACCESS asks about.
type Access uint32

// The rights.
const (
	AccessRead Access = 1 << iota
	AccessLookup
	AccessModify
	AccessExtend
	AccessDelete
	AccessExecute
)

// The properties that FSINFO reports.
const (
	PropertyLink        uint32 = 0x01
	PropertySymlink     uint32 = 0x02
	PropertyHomogeneous uint32 = 0x08
	PropertyCanSetTime  uint32 = 0x10
)
