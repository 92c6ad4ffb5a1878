package nfs3wire

import (
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

// The values of time_how.
const (
	keepTime uint32 = iota
	serverTime
	clientTime
)

// AppendChange appends an sattr3.
func AppendChange(b []byte, change fsys.Change) []byte {
	b = appendOptional(b, change.Has(fsys.FieldMode), uint32(change.Mode))
	b = appendOptional(b, change.Has(fsys.FieldUID), uint32(change.UID))
	b = appendOptional(b, change.Has(fsys.FieldGID), uint32(change.GID))
	b = xdr.AppendBool(b, change.Has(fsys.FieldSize))
	if change.Has(fsys.FieldSize) {
		b = xdr.AppendUint64(b, uint64(change.Size))
	}
	b = appendSetTime(b, change.Has(fsys.FieldATimeNow), change.Has(fsys.FieldATime), change.ATime)
	return appendSetTime(b, change.Has(fsys.FieldMTimeNow), change.Has(fsys.FieldMTime), change.MTime)
}

func appendOptional(b []byte, present bool, v uint32) []byte {
	b = xdr.AppendBool(b, present)
	if present {
		b = xdr.AppendUint32(b, v)
	}
	return b
}

func appendSetTime(b []byte, now, explicit bool, t fsys.Time) []byte {
	switch {
	case now:
		return xdr.AppendUint32(b, serverTime)
	case explicit:
		return AppendTime(xdr.AppendUint32(b, clientTime), t)
	default:
		return xdr.AppendUint32(b, keepTime)
	}
}

// DecodeChange reads an sattr3. It drops the type bits that some clients leave
// in the mode.
func DecodeChange(d *xdr.Decoder) (change fsys.Change) {
	if d.Bool() {
		change.Fields |= fsys.FieldMode
		change.Mode = fsys.Mode(d.Uint32()) & fsys.ModeBits
	}
	if d.Bool() {
		change.Fields |= fsys.FieldUID
		change.UID = fsys.UID(d.Uint32())
	}
	if d.Bool() {
		change.Fields |= fsys.FieldGID
		change.GID = fsys.GID(d.Uint32())
	}
	if d.Bool() {
		change.Fields |= fsys.FieldSize
		change.Size = DecodeSize(d)
	}
	var atime, mtime fsys.Fields
	atime, change.ATime = decodeSetTime(d, fsys.FieldATimeNow, fsys.FieldATime)
	mtime, change.MTime = decodeSetTime(d, fsys.FieldMTimeNow, fsys.FieldMTime)
	change.Fields |= atime | mtime
	return change
}

func decodeSetTime(d *xdr.Decoder, now, explicit fsys.Fields) (fsys.Fields, fsys.Time) {
	switch how := d.Uint32(); how {
	case keepTime:
		return 0, 0
	case serverTime:
		return now, 0
	case clientTime:
		return explicit, DecodeTime(d)
	default:
		d.Failf("%d is not a way to set a time", how)
		return 0, 0
	}
}
