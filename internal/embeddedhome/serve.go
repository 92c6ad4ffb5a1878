// Package embeddedhome serves a local directory over NFSv3 with go-nfs, as a
// home for the demo, tests and benchmarks. It needs no privileges.
//
// It is no place for real data: go-nfs checks no credentials and never syncs.
// Its handles stand for paths and last only as long as one call of Serve.
package embeddedhome

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	nfs "github.com/willscott/go-nfs"
)

// drainTime bounds the wait for calls in progress. It is needed because go-nfs
// abandons a connection without a word after a malformed record.
const drainTime = 2 * time.Second

// go-nfs has one logger for the process, and logs ordinary refusals as errors.
func init() { nfs.Log.SetLevel(nfs.PanicLevel) }

// Serve answers NFS and MOUNT on l, offering dir under any mount path. When ctx
// ends it closes l and every connection, and returns nil.
func Serve(ctx context.Context, l net.Listener, dir string) error {
	files, err := openFiles(dir)
	if err != nil {
		_ = l.Close()
		return fmt.Errorf("open the embedded home: %w", err)
	}
	defer files.close()

	serving, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(serving, func() { _ = l.Close() })
	tracked := &listener{Listener: l, serving: serving}
	server := nfs.Server{Handler: newHandler(files), Context: serving}
	err = server.Serve(tracked)
	stop()
	tracked.drain()
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("serve the embedded home: %w", err)
}

// listener hands out connections that close when serving ends.
type listener struct {
	net.Listener
	serving context.Context
	ended   []chan struct{} // one for each live connection; only Serve's goroutine uses it
}

func (l *listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.ended = slices.DeleteFunc(l.ended, func(ended chan struct{}) bool {
		select {
		case <-ended:
			return true
		default:
			return false
		}
	})
	ended := make(chan struct{})
	l.ended = append(l.ended, ended)
	unwatch := context.AfterFunc(l.serving, func() { _ = accepted.Close() })
	return &conn{Conn: accepted, end: sync.OnceFunc(func() {
		unwatch()
		_ = accepted.Close()
		close(ended)
	})}, nil
}

func (l *listener) drain() {
	giveUp := time.After(drainTime)
	for _, ended := range l.ended {
		select {
		case <-ended:
		case <-giveUp:
			return
		}
	}
}

// conn cleans up after go-nfs, which leaves a connection open once it is reset.
type conn struct {
	net.Conn
	end    func()
	unread int // of the current record
}

// Read gives out a record's mark alone, and then as much of that record as fits.
// go-nfs takes a handle with a single Read, and so garbles one that arrives in
// two pieces.
func (c *conn) Read(p []byte) (n int, err error) {
	const markSize, lastFragment = 4, 1 << 31
	if c.unread > 0 {
		n, err = io.ReadFull(c.Conn, p[:min(len(p), c.unread)])
		c.unread -= n
	} else if n, err = io.ReadFull(c.Conn, p[:markSize]); err == nil { // p is a whole bufio buffer
		c.unread = int(binary.BigEndian.Uint32(p) &^ lastFragment)
	}
	if err != nil {
		c.end()
		return 0, err
	}
	return n, nil
}

// Write reports a failure through the next Read. Told here, go-nfs would block
// for ever on its next reply.
func (c *conn) Write(p []byte) (int, error) {
	if _, err := c.Conn.Write(p); err != nil {
		_ = c.Conn.Close()
	}
	return len(p), nil
}

func (c *conn) Close() error {
	c.end()
	return nil
}
