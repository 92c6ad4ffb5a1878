package dir

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
)

var refusals = map[unix.Errno]error{
	unix.EPERM:        fsys.ErrNotPermitted,
	unix.EACCES:       fsys.ErrAccess,
	unix.ENOENT:       fsys.ErrNotExist,
	unix.EEXIST:       fsys.ErrExist,
	unix.EXDEV:        fsys.ErrCrossDevice,
	unix.ENOTDIR:      fsys.ErrNotDir,
	unix.EISDIR:       fsys.ErrIsDir,
	unix.EINVAL:       fsys.ErrInvalid,
	unix.EFBIG:        fsys.ErrTooBig,
	unix.ENOSPC:       fsys.ErrNoSpace,
	unix.EDQUOT:       fsys.ErrQuota,
	unix.EROFS:        fsys.ErrReadOnly,
	unix.EMLINK:       fsys.ErrTooManyLinks,
	unix.ENAMETOOLONG: fsys.ErrNameTooLong,
	unix.ENOTEMPTY:    fsys.ErrNotEmpty,
	unix.ESTALE:       fsys.ErrStale,
	unix.EOPNOTSUPP:   fsys.ErrNotSupported,
	unix.EAGAIN:       fsys.ErrBusy,
	unix.ETXTBSY:      fsys.ErrBusy,
}

// failure restates the system's error in fsys's words. It drops any path that
// the error carries, since that one is not quoted.
func failure(action, path string, err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
		if refusal, ok := refusals[errno]; ok {
			err = refusal
		}
	}
	return fmt.Errorf("%s %q: %w", action, "/"+path, err)
}

// staleIfGone is for errors from following the path in a handle.
func staleIfGone(err error) error {
	for _, gone := range []error{unix.ENOENT, unix.ENOTDIR, unix.ELOOP, fsys.ErrNotExist, fsys.ErrNotDir} {
		if errors.Is(err, gone) {
			return fsys.ErrStale
		}
	}
	return err
}
