package fsys

import "errors"

// The ways in which a file operation is refused, at the edge or at home. Match
// them with errors.Is; any other error is an I/O error.
var (
	ErrNotPermitted = errors.New("operation not permitted")
	ErrAccess       = errors.New("permission denied")
	ErrNotExist     = errors.New("no such file or directory")
	ErrExist        = errors.New("file exists")
	ErrCrossDevice  = errors.New("not on the same file system")
	ErrNotDir       = errors.New("not a directory")
	ErrIsDir        = errors.New("is a directory")
	ErrInvalid      = errors.New("invalid argument")
	ErrTooBig       = errors.New("file too large")
	ErrNoSpace      = errors.New("no space left")
	ErrQuota        = errors.New("quota exceeded")
	ErrReadOnly     = errors.New("read-only file system")
	ErrTooManyLinks = errors.New("too many links")
	ErrNameTooLong  = errors.New("name too long")
	ErrNotEmpty     = errors.New("directory not empty")
	ErrStale        = errors.New("stale file handle")
	ErrBadHandle    = errors.New("malformed file handle")
	ErrNotSupported = errors.New("operation not supported")
	// ErrGuard says that the file's ctime is not the one the caller named.
	ErrGuard = errors.New("file changed since the caller looked")
	// ErrBusy says that nothing was done and the same call may work later.
	ErrBusy = errors.New("busy, try again later")
)
