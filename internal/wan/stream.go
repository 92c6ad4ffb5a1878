package wan

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxSegment takes 1 ms at 1 Gb/s: few system calls, yet a fine grain.
	maxSegment = 128 << 10
	// minPooled is the size below which a copy is cheaper than a pooled buffer.
	minPooled = maxSegment / 8
	// maxSegments and maxWindow bound the memory of one stream.
	maxSegments = 8192
	maxWindow   = 64 << 20
	// lookahead is how far ahead a stream may book the wire: enough to keep it
	// full when a timer is late, too little to hold up other connections.
	lookahead = 5 * time.Millisecond
)

var buffers = sync.Pool{New: func() any { return new([maxSegment]byte) }}

// wire is one direction of a cable.
type wire struct {
	rate      int64
	delivered atomic.Int64

	mu   sync.Mutex // guards free
	free time.Time
}

// book returns when the last of n more bytes will have left. The schedule is
// arithmetic, so late timers do not add up.
func (w *wire) book(n int) time.Time {
	now := time.Now()
	if w.rate == 0 {
		return now
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.free.Before(now) {
		w.free = now
	}
	w.free = w.free.Add(time.Duration(int64(n) * int64(time.Second) / w.rate))
	return w.free
}

// segment is bytes on their way or, with end set, the end of the stream.
type segment struct {
	data   []byte
	pooled *[maxSegment]byte // holds data, or is nil
	end    error
	due    time.Time
}

// ack opens the sender's window by size bytes.
type ack struct {
	size int64
	due  time.Time
}

// stream is one direction of one connection.
type stream struct {
	link     *Link
	wire     *wire
	from, to *net.TCPConn
	oneWay   time.Duration
	// Each has room for all that is unacknowledged, so sending never blocks.
	segments chan segment
	acks     chan ack
}

func newStream(l *Link, w *wire, from, to *net.TCPConn) *stream {
	return &stream{
		link: l, wire: w, from: from, to: to, oneWay: l.options.RoundTrip / 2,
		segments: make(chan segment, maxSegments), acks: make(chan ack, maxSegments),
	}
}

// send takes bytes from the sender as the window and the rate allow.
func (s *stream) send(ctx context.Context) {
	room := s.link.options.Window
	if room == 0 {
		room = maxWindow
	}
	size := min(maxSegment, room)
	if s.wire.rate > 0 {
		size = min(size, max(s.wire.rate/500, 1500)) // 2 ms of a slow wire
	}
	for unacknowledged := 0; ; unacknowledged++ {
		for ; room < size || unacknowledged == maxSegments; unacknowledged-- {
			select {
			case a := <-s.acks:
				sleepUntil(ctx, a.due)
				room += a.size
			case <-ctx.Done():
				return
			}
		}
		seg := s.read(size)
		room -= int64(len(seg.data))
		left := s.wire.book(len(seg.data))
		seg.due = left.Add(s.oneWay)
		s.segments <- seg
		if seg.end != nil || !sleepUntil(ctx, left.Add(-lookahead)) {
			return
		}
	}
}

func (s *stream) read(size int64) segment {
	buffer := buffers.Get().(*[maxSegment]byte)
	n, err := s.from.Read(buffer[:size])
	if n >= minPooled {
		return segment{data: buffer[:n], pooled: buffer}
	}
	defer buffers.Put(buffer)
	return segment{data: bytes.Clone(buffer[:n]), end: err}
}

// deliver hands each segment over when it is due. It reports whether the stream
// ended with a plain close; if not, the connection must be reset.
func (s *stream) deliver(ctx context.Context) bool {
	for {
		var seg segment
		select {
		case seg = <-s.segments:
		case <-ctx.Done():
			return false
		}
		sleepUntil(ctx, seg.due)
		if s.link.awaitSound(ctx) && wasReset(s.from) || ctx.Err() != nil {
			return false
		}
		if seg.end != nil {
			return errors.Is(seg.end, io.EOF) && s.to.CloseWrite() == nil
		}
		// Counted first, so that whoever has the bytes finds them counted.
		s.wire.delivered.Add(int64(len(seg.data)))
		if _, err := s.to.Write(seg.data); err != nil {
			s.link.awaitSound(ctx)
			return false
		}
		s.acks <- ack{size: int64(len(seg.data)), due: seg.due.Add(s.oneWay)}
		if seg.pooled != nil {
			buffers.Put(seg.pooled)
		}
	}
}
