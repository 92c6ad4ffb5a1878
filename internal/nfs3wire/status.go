package nfs3wire

import (
	"errors"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
)

// Status is nfsstat3. MOUNT's mountstat3 is a subset with the same values.
type Status uint32

// The statuses.
const (
	OK                Status = 0
	StatusPerm        Status = 1
	StatusNoEnt       Status = 2
	StatusIO          Status = 5
	StatusNXIO        Status = 6
	StatusAccess      Status = 13
	StatusExist       Status = 17
	StatusXDev        Status = 18
	StatusNoDev       Status = 19
	StatusNotDir      Status = 20
	StatusIsDir       Status = 21
	StatusInval       Status = 22
	StatusFBig        Status = 27
	StatusNoSpace     Status = 28
	StatusROFS        Status = 30
	StatusMLink       Status = 31
	StatusNameTooLong Status = 63
	StatusNotEmpty    Status = 66
	StatusDQuot       Status = 69
	StatusStale       Status = 70
	StatusRemote      Status = 71
	StatusBadHandle   Status = 10001
	StatusNotSync     Status = 10002
	StatusBadCookie   Status = 10003
	StatusNotSupp     Status = 10004
	StatusTooSmall    Status = 10005
	StatusServerFault Status = 10006
	StatusBadType     Status = 10007
	StatusJukebox     Status = 10008
)

// statuses gives each status its name and, where fsys has one, its error.
var statuses = []struct {
	status Status
	name   string
	err    error
}{
	{OK, "NFS3_OK", nil},
	{StatusPerm, "NFS3ERR_PERM", fsys.ErrNotPermitted},
	{StatusNoEnt, "NFS3ERR_NOENT", fsys.ErrNotExist},
	{StatusIO, "NFS3ERR_IO", nil},
	{StatusNXIO, "NFS3ERR_NXIO", nil},
	{StatusAccess, "NFS3ERR_ACCES", fsys.ErrAccess},
	{StatusExist, "NFS3ERR_EXIST", fsys.ErrExist},
	{StatusXDev, "NFS3ERR_XDEV", fsys.ErrCrossDevice},
	{StatusNoDev, "NFS3ERR_NODEV", nil},
	{StatusNotDir, "NFS3ERR_NOTDIR", fsys.ErrNotDir},
	{StatusIsDir, "NFS3ERR_ISDIR", fsys.ErrIsDir},
	{StatusInval, "NFS3ERR_INVAL", fsys.ErrInvalid},
	{StatusFBig, "NFS3ERR_FBIG", fsys.ErrTooBig},
	{StatusNoSpace, "NFS3ERR_NOSPC", fsys.ErrNoSpace},
	{StatusROFS, "NFS3ERR_ROFS", fsys.ErrReadOnly},
	{StatusMLink, "NFS3ERR_MLINK", fsys.ErrTooManyLinks},
	{StatusNameTooLong, "NFS3ERR_NAMETOOLONG", fsys.ErrNameTooLong},
	{StatusNotEmpty, "NFS3ERR_NOTEMPTY", fsys.ErrNotEmpty},
	{StatusDQuot, "NFS3ERR_DQUOT", fsys.ErrQuota},
	{StatusStale, "NFS3ERR_STALE", fsys.ErrStale},
	{StatusRemote, "NFS3ERR_REMOTE", nil},
	{StatusBadHandle, "NFS3ERR_BADHANDLE", fsys.ErrBadHandle},
	{StatusNotSync, "NFS3ERR_NOT_SYNC", fsys.ErrGuard},
	{StatusBadCookie, "NFS3ERR_BAD_COOKIE", nil},
	{StatusNotSupp, "NFS3ERR_NOTSUPP", fsys.ErrNotSupported},
	{StatusTooSmall, "NFS3ERR_TOOSMALL", nil},
	{StatusServerFault, "NFS3ERR_SERVERFAULT", nil},
	// StatusOf takes the first match, so ErrNotSupported stays NOTSUPP.
	{StatusBadType, "NFS3ERR_BADTYPE", fsys.ErrNotSupported},
	{StatusJukebox, "NFS3ERR_JUKEBOX", fsys.ErrBusy},
}

// String is the RFC's name for s.
func (s Status) String() string {
	for _, known := range statuses {
		if known.status == s {
			return known.name
		}
	}
	return fmt.Sprintf("NFS status %d", uint32(s))
}

// Err is nil for OK, and otherwise a StatusError.
func (s Status) Err() error {
	if s == OK {
		return nil
	}
	return StatusError{s}
}

// StatusError is a status other than OK. With errors.Is it matches the fsys
// error that means the same, if there is one.
type StatusError struct{ Status Status }

func (e StatusError) Error() string {
	if cause := e.Unwrap(); cause != nil {
		return fmt.Sprintf("%v (%v)", cause, e.Status)
	}
	return e.Status.String()
}

func (e StatusError) Unwrap() error {
	for _, known := range statuses {
		if known.status == e.Status {
			return known.err
		}
	}
	return nil
}

// StatusOf is the status for one of fsys's errors, OK for nil and StatusIO for
// anything else. So a status of home's that only made sense in its own call,
// such as BAD_COOKIE, is never passed on to a client.
func StatusOf(err error) Status {
	if err == nil {
		return OK
	}
	for _, known := range statuses {
		if known.err != nil && errors.Is(err, known.err) {
			return known.status
		}
	}
	return StatusIO
}
