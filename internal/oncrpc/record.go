package oncrpc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/nearside/nearside/internal/buffers"
)

const (
	markSize     = 4
	lastFragment = 1 << 31
	// maxFragments lets a full record come in pieces of 1 KiB.
	maxFragments = 2048
)

// sealRecord fills in the mark at the start of head, for a record of one
// fragment that has tail more bytes after head.
func sealRecord(head []byte, tail int) {
	binary.BigEndian.PutUint32(head, lastFragment|uint32(len(head)-markSize+tail))
}

// recordError says that the peer broke the rules of record marking.
type recordError string

func (e recordError) Error() string { return string(e) }

func readMark(r *bufio.Reader, room int) (size int, last bool, err error) {
	peeked, err := r.Peek(markSize)
	if err != nil {
		return 0, false, err
	}
	mark := binary.BigEndian.Uint32(peeked)
	size = int(mark &^ lastFragment)
	if size > room {
		return 0, false, recordError(fmt.Sprintf("an RPC fragment of %d bytes is over the limit of %d", size, room))
	}
	_, err = r.Discard(markSize)
	return size, mark&lastFragment != 0, err
}

// readRecord reads one record of at most limit bytes. It asks allocate for the
// one buffer that it needs, but not for a record that is merely announced.
func readRecord(r *bufio.Reader, limit int, allocate func(size int) *buffers.Buffer) (*buffers.Buffer, error) {
	size, last, err := readMark(r, limit)
	if err != nil {
		return nil, err
	}
	if _, err := r.Peek(min(size, r.Size()/2)); err != nil {
		return nil, err
	}
	room := size
	if !last {
		room = limit
	}
	record := allocate(room)
	record.Bytes = record.Bytes[:0]
	for range maxFragments {
		start := len(record.Bytes)
		record.Bytes = record.Bytes[:start+size]
		if _, err = io.ReadFull(r, record.Bytes[start:]); err != nil {
			break
		}
		if last {
			return record, nil
		}
		if size, last, err = readMark(r, limit-len(record.Bytes)); err != nil {
			break
		}
	}
	record.Release()
	if err == nil {
		err = recordError(fmt.Sprintf("an RPC record has more than %d fragments", maxFragments))
	}
	return nil, err
}
