package catalog

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nearside/nearside/internal/fsys"
)

// formatVersion starts every record, log entry and snapshot.
const formatVersion = 1

var errDamaged = errors.New("catalog record is damaged")

func checkVersion(data []byte) error {
	if len(data) == 0 {
		return errDamaged
	}
	if data[0] != formatVersion {
		return fmt.Errorf("catalog format %d is unknown to this build, which reads format %d", data[0], formatVersion)
	}
	return nil
}

// A record lists its fields once, to a codec that either writes or reads them.
type record interface{ fields(c *codec) }

type codec struct {
	data    []byte
	reading bool
	damaged bool
}

func encode(r record) []byte {
	c := codec{data: append(make([]byte, 0, 64), formatVersion)}
	r.fields(&c)
	return c.data
}

func decode(data []byte, r record) error {
	if err := checkVersion(data); err != nil {
		return err
	}
	c := codec{data: data[1:], reading: true}
	r.fields(&c)
	if c.damaged || len(c.data) > 0 {
		return errDamaged
	}
	return nil
}

type integer interface {
	~uint8 | ~uint32 | ~uint64 | ~int64 | ~int
}

func number[T integer](c *codec, v *T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*v))
		return
	}
	value, n := binary.Uvarint(c.data)
	if n <= 0 {
		c.damaged = true
		return
	}
	*v, c.data = T(value), c.data[n:]
}

func flag(c *codec, v *bool) {
	var n uint8
	if *v {
		n = 1
	}
	number(c, &n)
	if c.reading {
		*v = n != 0
	}
}

// length codes a count of things that take at least a byte each.
func length(c *codec, n int) int {
	number(c, &n)
	if c.reading && (c.damaged || n < 0 || n > len(c.data)) {
		c.damaged = true
		return 0
	}
	return n
}

func text[T ~string | ~[]byte](c *codec, v *T) {
	n := length(c, len(*v))
	if !c.reading {
		c.data = append(c.data, *v...)
		return
	}
	*v, c.data = T(string(c.data[:n])), c.data[n:]
}

func eight(c *codec, v *[8]byte) {
	n := binary.BigEndian.Uint64(v[:])
	number(c, &n)
	if c.reading {
		binary.BigEndian.PutUint64(v[:], n)
	}
}

func list[T any](c *codec, v *[]T, item func(*codec, *T)) {
	if n := length(c, len(*v)); c.reading && n > 0 {
		*v = make([]T, n)
	}
	for i := range *v {
		item(c, &(*v)[i])
	}
}

func place(c *codec, p *Place) {
	number(c, &p.Dir)
	text(c, &p.Name)
}

func attr(c *codec, a *fsys.Attr) {
	number(c, &a.ID)
	number(c, &a.Kind)
	number(c, &a.Mode)
	number(c, &a.Links)
	number(c, &a.UID)
	number(c, &a.GID)
	number(c, &a.Size)
	number(c, &a.Used)
	number(c, &a.Device.Major)
	number(c, &a.Device.Minor)
	number(c, &a.ATime)
	number(c, &a.MTime)
	number(c, &a.CTime)
}

func (h *header) fields(c *codec) {
	eight(c, &h.Identity)
	number(c, &h.LastFile)
	number(c, &h.LastSeq)
	number(c, &h.LastExport)
	number(c, &h.LastReceipt)
}

func (i *Index) fields(c *codec) { number(c, i) }

func (e *Export) fields(c *codec) {
	number(c, &e.ID)
	text(c, &e.Path)
	number(c, &e.Root)
	list(c, &e.HomeNames, text)
	flag(c, &e.AnyRoot)
	flag(c, &e.Paused)
}

func (n *Inode) fields(c *codec) {
	attr(c, &n.Attr)
	number(c, &n.Export)
	place(c, &n.Place)
	number(c, &n.Names)
	flag(c, &n.Gone)
	text(c, &n.Target)
	eight(c, (*[8]byte)(&n.Verifier))
	number(c, &n.Generation)
	number(c, &n.MTimeSet)
	n.Listing.fields(c)
	n.Queued.fields(c)
	n.Home.fields(c)
	n.Custody.fields(c)
}

func tenureID(c *codec, t *TenureID) {
	number(c, &t.Node)
	number(c, &t.Incarnation)
}

func (k *Custody) fields(c *codec) {
	tenureID(c, &k.Primary)
	number(c, &k.Epoch)
	flag(c, &k.Cut)
	list(c, &k.Keepers, func(c *codec, keeper *Keeper) {
		tenureID(c, &keeper.TenureID)
		flag(c, &keeper.Whole)
	})
	list(c, &k.Lapses, func(c *codec, lapse *Lapse) {
		number(c, &lapse.Node)
		number(c, &lapse.Count)
	})
}

func (r *Receipt) fields(c *codec) {
	number(c, &r.File)
	number(c, &r.At)
	number(c, &r.number)
}

func (r *receiptRef) fields(c *codec) { text(c, &r.key) }

func (l *Listing) fields(c *codec) {
	number(c, &l.Children)
	number(c, &l.LastCookie)
	flag(c, &l.Complete)
	number(c, &l.Of.Size)
	number(c, &l.Of.MTime)
	number(c, &l.Of.CTime)
	number(c, &l.At)
	flag(c, &l.Guessed)
}

func (q *Queued) fields(c *codec) {
	number(c, &q.Updates)
	number(c, &q.Data)
	number(c, &q.Names)
	number(c, &q.Last)
	number(c, &q.OpenData)
}

func (b *Binding) fields(c *codec) {
	text(c, &b.Handle)
	number(c, &b.Volume)
	attr(c, &b.Seen)
	list(c, &b.Places, place)
	number(c, &b.Settled)
	number(c, &b.Checked)
	flag(c, &b.Writing.Active)
	number(c, &b.Writing.MinSize)
	number(c, &b.Writing.MaxSize)
	number(c, &b.Writing.Until)
	number(c, &b.Writing.MTime)
	flag(c, &b.Writing.LentWrite)
}

func (e *Entry) fields(c *codec) {
	number(c, &e.Child)
	number(c, &e.Cookie)
	number(c, &e.Queued)
}

func (l *listed) fields(c *codec) {
	text(c, &l.Name)
	number(c, &l.Child)
}

func (r *fileRef) fields(c *codec) {
	number(c, &r.Export)
	number(c, &r.File)
}

func (u *Update) fields(c *codec) {
	number(c, &u.Seq)
	number(c, &u.Ticket)
	number(c, &u.Since)
	number(c, &u.Prev)
	number(c, &u.Export)
	number(c, &u.Op)
	number(c, &u.Who.UID)
	number(c, &u.Who.GID)
	list(c, &u.Who.Groups, number)
	number(c, &u.Object)
	number(c, &u.Kind)
	place(c, &u.At)
	place(c, &u.To)
	number(c, &u.Victim)
	number(c, &u.Change.Fields)
	number(c, &u.Change.Mode)
	number(c, &u.Change.UID)
	number(c, &u.Change.GID)
	number(c, &u.Change.ATime)
	number(c, &u.Change.MTime)
	flag(c, &u.Implied)
	list(c, &u.Above, number)
	flag(c, &u.Attempted)
	tenureID(c, &u.Runner)
	number(c, &u.Failures)
	flag(c, &u.Dropped)
	text(c, &u.Hold.Cause)
	flag(c, &u.Hold.Conflict)
}
