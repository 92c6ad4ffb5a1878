package gateway

import (
	"encoding/binary"

	"github.com/nearside/nearside/internal/fsys"
)

// A handle is its version, the catalog's identity, the export and the file.
const (
	handleVersion = 1
	handleLen     = 1 + 8 + 4 + 8
)

// AppendHandle appends the handle by which clients know a file for as long as
// it exists.
func (e *Export) AppendHandle(dst []byte, id fsys.FileID) []byte {
	identity := e.catalog.Identity()
	dst = append(append(dst, handleVersion), identity[:]...)
	dst = binary.BigEndian.AppendUint32(dst, uint32(e.id))
	return binary.BigEndian.AppendUint64(dst, uint64(id))
}

// Resolve takes a handle apart. The export's methods check that the file is theirs.
func (g *Gateway) Resolve(handle []byte) (*Export, fsys.FileID, error) {
	if len(handle) != handleLen || handle[0] != handleVersion {
		return nil, 0, fsys.ErrBadHandle
	}
	if [8]byte(handle[1:]) == g.catalog.Identity() {
		id := fsys.ExportID(binary.BigEndian.Uint32(handle[9:]))
		for _, e := range g.exports {
			if e.id == id {
				return e, fsys.FileID(binary.BigEndian.Uint64(handle[13:])), nil
			}
		}
	}
	return nil, 0, fsys.ErrStale
}
