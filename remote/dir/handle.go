package dir

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
	"github.com/nearside/nearside/remote/internal/names"
)

// A handle is a format byte, the inode number, the inode's incarnation, and the
// path from the top directory. It leaves out the device number, which may
// change at each boot.
const (
	handleFormat = 'd'
	handleHeader = 1 + 8 + 8
)

func makeHandle(inode, incarnation uint64, path string) remote.Handle {
	handle := append(make([]byte, 0, handleHeader+len(path)), handleFormat)
	handle = binary.BigEndian.AppendUint64(handle, inode)
	handle = binary.BigEndian.AppendUint64(handle, incarnation)
	return remote.Handle(append(handle, path...))
}

// namesIn returns the steps from the top directory to a handle's file.
func namesIn(handle remote.Handle) ([]string, error) {
	if len(handle) < handleHeader || handle[0] != handleFormat {
		return nil, fmt.Errorf("handle of an unknown format: %w", fsys.ErrStale)
	}
	if len(handle) == handleHeader {
		return nil, nil
	}
	steps := strings.Split(string(handle[handleHeader:]), "/")
	for _, name := range steps {
		if names.Check(name) != nil {
			return nil, fmt.Errorf("handle with the name %q in its path: %w", name, fsys.ErrStale)
		}
	}
	return steps, nil
}

// incarnation tells a file from others that had its inode number. The kernel's
// own handle holds the inode's generation. The birth time is second best: an
// inode can be reused within one tick of the clock.
func incarnation(fd int, stat *unix.Statx_t) uint64 {
	if handle, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH); err == nil {
		hash := fnv.New64a()
		_, _ = hash.Write(handle.Bytes())
		return hash.Sum64()
	}
	if stat.Mask&unix.STATX_BTIME != 0 {
		return uint64(timeOf(stat.Btime))
	}
	return 0
}
