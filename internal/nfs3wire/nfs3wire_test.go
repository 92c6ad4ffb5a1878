package nfs3wire

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/xdr"
)

var sample = fsys.Attr{
	ID: 12, Kind: fsys.CharDevice, Mode: 0o4755, Links: 3, UID: 5, GID: 6, Size: 7, Used: 8,
	Device: fsys.Device{Major: 9, Minor: 10}, ATime: 1*second + 2, MTime: 3*second + 4, CTime: 5*second + 6,
}

func TestAttrLayout(t *testing.T) {
	want := strings.ReplaceAll("00000004 000009ed 00000003 00000005 00000006 0000000000000007 0000000000000008 "+
		"00000009 0000000a 000000000000000b 000000000000000c 00000001 00000002 00000003 00000004 00000005 00000006", " ", "")
	b := AppendAttr(nil, sample, 11)
	if got := hex.EncodeToString(b); got != want || len(b) != AttrSize {
		t.Errorf("encoded %s", got)
	}
	if attr, fsid := DecodeAttr(xdr.NewDecoder(b)); attr != sample || fsid != 11 {
		t.Errorf("decoded %+v on %d", attr, fsid)
	}
}

func TestWCCLeavesOutWhatIsUnknown(t *testing.T) {
	brief := fsys.Attr{Size: sample.Size, MTime: sample.MTime, CTime: sample.CTime}
	for sent, want := range map[fsys.Delta]fsys.Delta{
		{}:                              {},
		{After: sample}:                 {After: sample},
		{Before: sample}:                {Before: brief},
		{Before: sample, After: sample}: {Before: brief, After: sample},
	} {
		d := xdr.NewDecoder(AppendWCC(nil, sent, 1))
		if got, _ := DecodeWCC(d); got != want || d.Err() != nil || len(d.Rest()) != 0 {
			t.Errorf("%+v came back as %+v, error %v", sent, got, d.Err())
		}
	}
}

func TestEveryChangeSurvives(t *testing.T) {
	for fields := range 256 {
		want := fsys.Change{Fields: fsys.Fields(fields)}
		if want.Has(fsys.FieldATime) && want.Has(fsys.FieldATimeNow) || want.Has(fsys.FieldMTime) && want.Has(fsys.FieldMTimeNow) {
			continue
		}
		bit := func(field fsys.Fields) int { return fields & int(field) }
		want.Mode, want.Size = fsys.Mode(bit(fsys.FieldMode)), int64(bit(fsys.FieldSize))
		want.UID, want.GID = fsys.UID(bit(fsys.FieldUID)), fsys.GID(bit(fsys.FieldGID))
		want.ATime, want.MTime = fsys.Time(bit(fsys.FieldATime)), fsys.Time(bit(fsys.FieldMTime))
		d := xdr.NewDecoder(AppendChange(nil, want))
		if got := DecodeChange(d); got != want || d.Err() != nil || len(d.Rest()) != 0 {
			t.Errorf("%+v came back as %+v, error %v", want, got, d.Err())
		}
	}
}

func TestValuesOutOfRangeDoNotWrap(t *testing.T) {
	for sent, want := range map[fsys.Time]fsys.Time{-1: 0, math.MaxInt64: lastTime, lastTime: lastTime} {
		if got := DecodeTime(xdr.NewDecoder(AppendTime(nil, sent))); got != want {
			t.Errorf("time %d came back as %d", sent, got)
		}
	}
	if got := DecodeSize(xdr.NewDecoder(xdr.AppendUint64(nil, uint64(1<<63)))); got != math.MaxInt64 {
		t.Errorf("size 2^63 came back as %d", got)
	}
}

func TestStatusesAndErrorsMapBothWays(t *testing.T) {
	for _, known := range statuses {
		want := known.status
		switch {
		case want == StatusBadType:
			want = StatusNotSupp
		case want != OK && known.err == nil:
			want = StatusIO
		}
		if got := StatusOf(known.status.Err()); got != want {
			t.Errorf("%v came back as %v", known.status, got)
		}
	}
	if got := StatusOf(fmt.Errorf("wrapped: %w", fsys.ErrNotEmpty)); got != 66 {
		t.Errorf("ErrNotEmpty is %v", got)
	}
	if err := Status(10008).Err(); !errors.Is(err, fsys.ErrBusy) {
		t.Errorf("JUKEBOX is %v", err)
	}
	if err := Status(4242).Err(); err == nil || !strings.Contains(err.Error(), "4242") {
		t.Errorf("an unknown status is %v", err)
	}
}
