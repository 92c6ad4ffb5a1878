package catalog

import (
	"encoding/binary"

	"github.com/nearside/nearside/internal/fsys"
)

// A key is a table's letter, then big-endian numbers, then perhaps a name.
type key string

const (
	appliedKey key = "a" // Index
	headerKey  key = "m" // header

	exportTable  = 'x' // export -> Export
	inodeTable   = 'i' // file -> Inode
	entryTable   = 'e' // directory, name -> Entry
	cookieTable  = 'c' // directory, cookie -> listed
	homeTable    = 'h' // export, home's volume, home's file id -> fileRef
	updateTable  = 'u' // seq -> Update
	garbageTable = 'g' // export, file -> fileRef; its data is to be deleted
	looseTable   = 'l' // export, file -> fileRef; it lost its last name
	receiptTable = 'r' // call -> Receipt
	ringTable    = 's' // slot -> receiptRef; the receipts in the order kept
)

func makeKey(table byte, numbers ...uint64) key {
	buf := append(make([]byte, 0, 32), table)
	for _, n := range numbers {
		buf = binary.BigEndian.AppendUint64(buf, n)
	}
	return key(buf)
}

func exportKey(id fsys.ExportID) key { return makeKey(exportTable, uint64(id)) }
func inodeKey(id fsys.FileID) key    { return makeKey(inodeTable, uint64(id)) }
func updateKey(seq Seq) key          { return makeKey(updateTable, uint64(seq)) }
func entryKey(p Place) key           { return makeKey(entryTable, uint64(p.Dir)) + key(p.Name) }

func cookieKey(dir fsys.FileID, cookie fsys.Cookie) key {
	return makeKey(cookieTable, uint64(dir), uint64(cookie))
}

func homeKey(export fsys.ExportID, volume uint64, homeID fsys.FileID) key {
	return makeKey(homeTable, uint64(export), volume, uint64(homeID))
}

func choreKey(chore Chore, export fsys.ExportID, id fsys.FileID) key {
	return makeKey(byte(chore), uint64(export), uint64(id))
}

// number is the i-th number in k.
func (k key) number(i int) uint64 { return binary.BigEndian.Uint64([]byte(k[1+8*i : 9+8*i])) }

func (k key) place() Place { return Place{fsys.FileID(k.number(0)), string(k[9:])} }

// end is the first key that does not start with k.
func (k key) end() []byte {
	end := []byte(k)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}
