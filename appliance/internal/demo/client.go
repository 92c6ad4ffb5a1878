package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"
)

const readSize = 64 << 10

// client is an NFS client that shares no code with nearside. It makes one call
// at a time, and every write is synchronous.
type client struct{ *nfs.Target }

// mount needs no portmapper and no reserved port.
func mount(address, path string) (client, error) {
	// The library picks its own source port at random, and it may be taken.
	conn, err := rpc.DialTCP("tcp", address, false)
	for tries := 0; errors.Is(err, syscall.EADDRINUSE) && tries < 100; tries++ {
		conn, err = rpc.DialTCP("tcp", address, false)
	}
	if err != nil {
		return client{}, err
	}
	user := rpc.NewAuthUnix("demo", uint32(os.Getuid()), uint32(os.Getgid()))
	user.Gids = user.Gid
	target, err := (&nfs.Mount{Client: conn}).Mount(path, user.Auth())
	if err != nil {
		conn.Close()
		return client{}, fmt.Errorf("mount %s: %w", path, err)
	}
	return client{target}, nil
}

// timeRead reads the start of a file, and fails unless it is want.
func (c client) timeRead(ctx context.Context, name string, want []byte) (time.Duration, error) {
	start := time.Now()
	err := c.check(ctx, name, 0, want)
	return time.Since(start), err
}

// check fails unless a file has want at start.
func (c client) check(ctx context.Context, name string, start int64, want []byte) error {
	file, err := c.Open(name)
	if err != nil {
		return fmt.Errorf("open %s: %w", name, err)
	}
	buffer := make([]byte, readSize)
	for offset := 0; offset < len(want); {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, err := file.ReadAt(buffer[:min(readSize, len(want)-offset)], start+int64(offset))
		if err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("read %s: %w", name, err)
		}
		if n == 0 || !bytes.Equal(buffer[:n], want[offset:offset+n]) {
			return fmt.Errorf("%s has wrong or missing bytes at offset %d", name, start+int64(offset))
		}
		offset += n
	}
	return nil
}

func (c client) writeFile(name string, content []byte) error {
	file, err := c.OpenFile(name, 0o644)
	if err == nil {
		_, err = file.Write(content)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	return nil
}
