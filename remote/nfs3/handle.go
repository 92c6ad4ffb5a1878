package nfs3

import (
	"encoding/binary"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

// A remote.Handle is a format byte, the file's id and the server's handle. The
// id is there for servers whose handles stand for paths, and so may come to
// name another file.
const (
	handleFormat = 'n'
	handleHeader = 1 + 8
)

// object is a file as the server names it.
type object struct {
	handle string
	id     fsys.FileID // zero if not known yet
}

func parseHandle(handle remote.Handle) (object, error) {
	if size := len(handle) - handleHeader; size < 0 || size > nfs3wire.MaxHandleSize || handle[0] != handleFormat {
		return object{}, fmt.Errorf("handle of an unknown format: %w", fsys.ErrStale)
	}
	id := binary.BigEndian.Uint64([]byte(handle[1:handleHeader]))
	return object{handle: string(handle[handleHeader:]), id: fsys.FileID(id)}, nil
}

func decodeObject(d *xdr.Decoder) object { return object{handle: d.String(nfs3wire.MaxHandleSize)} }

// args starts the arguments of a call about o.
func (o object) args() []byte { return xdr.AppendString(make([]byte, 0, 192), o.handle) }

// entryArgs starts the arguments of a call about a name in the directory o.
func (o object) entryArgs(name string) []byte { return xdr.AppendString(o.args(), name) }

// check refuses attributes that are another file's. Absent ones pass.
func (o object) check(attr fsys.Attr) error {
	if o.id != 0 && attr.Kind != 0 && attr.ID != o.id {
		return fmt.Errorf("the handle of file %d now names file %d: %w", o.id, attr.ID, fsys.ErrStale)
	}
	return nil
}

// named gives o's handle to a file that has only its attributes.
func (o object) named(file remote.File) remote.File {
	header := binary.BigEndian.AppendUint64([]byte{handleFormat}, uint64(file.Attr.ID))
	file.Handle = remote.Handle(string(header) + o.handle)
	return file
}

// decodePostOp reads attributes that may be absent, and then have no Kind.
func decodePostOp(d *xdr.Decoder) (file remote.File) {
	file.Attr, file.Volume = nfs3wire.DecodePostOpAttr(d)
	return file
}

func decodeAfterChange(d *xdr.Decoder) remote.File {
	delta, volume := nfs3wire.DecodeWCC(d)
	return remote.File{Attr: delta.After, Volume: volume}
}
