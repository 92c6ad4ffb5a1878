package nfs3wire

import (
	"math"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

const (
	second   fsys.Time = 1e9
	lastTime           = (math.MaxUint32+1)*second - 1
)

// AppendTime appends an nfstime3. A time before 1970 or after 2106 becomes the
// nearest one that NFSv3 can carry.
func AppendTime(b []byte, t fsys.Time) []byte {
	t = min(max(t, 0), lastTime)
	return xdr.AppendUint32(xdr.AppendUint32(b, uint32(t/second)), uint32(t%second))
}

// DecodeTime reads an nfstime3. Too many nanoseconds count as the most allowed.
func DecodeTime(d *xdr.Decoder) fsys.Time {
	seconds, nanoseconds := fsys.Time(d.Uint32()), fsys.Time(d.Uint32())
	return seconds*second + min(nanoseconds, second-1)
}

// DecodeSize reads a size3 or offset3. One that overflows becomes
// math.MaxInt64, which is beyond fsys.MaxFileSize too.
func DecodeSize(d *xdr.Decoder) int64 { return int64(min(d.Uint64(), math.MaxInt64)) }

// DecodeVerifier reads a write, create or cookie verifier.
func DecodeVerifier(d *xdr.Decoder) (v fsys.Verifier) {
	copy(v[:], d.Fixed(len(v)))
	return v
}

// AppendDevice appends a specdata3.
func AppendDevice(b []byte, device fsys.Device) []byte {
	return xdr.AppendUint32(xdr.AppendUint32(b, device.Major), device.Minor)
}

// DecodeDevice reads a specdata3.
func DecodeDevice(d *xdr.Decoder) fsys.Device {
	return fsys.Device{Major: d.Uint32(), Minor: d.Uint32()}
}

// DecodeKind reads an ftype3.
func DecodeKind(d *xdr.Decoder) fsys.Kind {
	kind := d.Uint32()
	if kind < uint32(fsys.Regular) || kind > uint32(fsys.FIFO) {
		d.Failf("%d is not a file type", kind)
		return 0
	}
	return fsys.Kind(kind)
}

// AppendAttr appends an fattr3.
func AppendAttr(b []byte, attr fsys.Attr, fsid uint64) []byte {
	b = xdr.AppendUint32(b, uint32(attr.Kind))
	b = xdr.AppendUint32(b, attr.Mode)
	b = xdr.AppendUint32(b, attr.Links)
	b = xdr.AppendUint32(b, attr.UID)
	b = xdr.AppendUint32(b, attr.GID)
	b = xdr.AppendUint64(b, uint64(attr.Size))
	b = xdr.AppendUint64(b, uint64(attr.Used))
	b = AppendDevice(b, attr.Device)
	b = xdr.AppendUint64(b, fsid)
	b = xdr.AppendUint64(b, attr.ID)
	b = AppendTime(b, attr.ATime)
	b = AppendTime(b, attr.MTime)
	return AppendTime(b, attr.CTime)
}

// DecodeAttr reads an fattr3. It drops the type bits that some servers leave in
// the mode.
func DecodeAttr(d *xdr.Decoder) (attr fsys.Attr, fsid uint64) {
	attr.Kind = DecodeKind(d)
	attr.Mode = fsys.Mode(d.Uint32()) & fsys.ModeBits
	attr.Links = d.Uint32()
	attr.UID = fsys.UID(d.Uint32())
	attr.GID = fsys.GID(d.Uint32())
	attr.Size = DecodeSize(d)
	attr.Used = DecodeSize(d)
	attr.Device = DecodeDevice(d)
	fsid = d.Uint64()
	attr.ID = fsys.FileID(d.Uint64())
	attr.ATime = DecodeTime(d)
	attr.MTime = DecodeTime(d)
	attr.CTime = DecodeTime(d)
	return attr, fsid
}

// AppendPostOpAttr appends a post_op_attr, which is empty if attr has no Kind.
func AppendPostOpAttr(b []byte, attr fsys.Attr, fsid uint64) []byte {
	if attr.Kind == 0 {
		return xdr.AppendBool(b, false)
	}
	return AppendAttr(xdr.AppendBool(b, true), attr, fsid)
}

// DecodePostOpAttr reads a post_op_attr. An empty one has no Kind.
func DecodePostOpAttr(d *xdr.Decoder) (attr fsys.Attr, fsid uint64) {
	if !d.Bool() {
		return fsys.Attr{}, 0
	}
	return DecodeAttr(d)
}

// AppendWCC appends a wcc_data, leaving out each side that has no Kind.
func AppendWCC(b []byte, delta fsys.Delta, fsid uint64) []byte {
	b = xdr.AppendBool(b, delta.Before.Kind != 0)
	if delta.Before.Kind != 0 {
		b = xdr.AppendUint64(b, uint64(delta.Before.Size))
		b = AppendTime(b, delta.Before.MTime)
		b = AppendTime(b, delta.Before.CTime)
	}
	return AppendPostOpAttr(b, delta.After, fsid)
}

// DecodeWCC reads a wcc_data. Before has at most its Size, MTime and CTime.
func DecodeWCC(d *xdr.Decoder) (delta fsys.Delta, fsid uint64) {
	if d.Bool() {
		delta.Before = fsys.Attr{Size: DecodeSize(d), MTime: DecodeTime(d), CTime: DecodeTime(d)}
	}
	delta.After, fsid = DecodePostOpAttr(d)
	return delta, fsid
}
