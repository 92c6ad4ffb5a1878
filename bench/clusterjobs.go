package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// transferSize would take either peer the same time, with all its streams full.
func (s settings) transferSize(p peer) int64 { return s.streamSize * p.streams() }

func ingest(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	return r.drive(ctx, p, load{"read", string(p), r.transferSize(p), s, noLimit})
}

func parallelWriteBack(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	l := load{"write", r.newName(), r.transferSize(p), s, noLimit}
	if _, err := r.drive(ctx, p, l); err != nil {
		return 0, err
	}
	start := time.Now()
	if err := r.cluster.nodes[0].Flush(); err != nil {
		return 0, err
	}
	rate := float64(l.size/s.block) / time.Since(start).Seconds()
	return rate, errors.Join(r.checkShared(l.name, 0, l.size), os.Remove(r.path("shared/"+l.name)))
}

// copiedWrites overwrites a file that it has just written through the same node.
func copiedWrites(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	name := r.newName()
	if _, err := r.drive(ctx, p, load{"write", name, r.hotSize, shape{mebibyte, 8}, noLimit}); err != nil {
		return 0, err
	}
	return r.drive(ctx, p, load{"random-write", name, r.hotSize, s, r.duration})
}

func join(ctx context.Context, c *cluster) (time.Duration, error) {
	machine, err := c.subnet.NewMachine()
	if err != nil {
		return 0, err
	}
	start := time.Now()
	if err := c.launch(machine); err != nil {
		return 0, err
	}
	err = c.awaitWhole(ctx)
	return time.Since(start), err
}

// leave is of the node that the files were written through.
func leave(ctx context.Context, c *cluster) (time.Duration, error) {
	start := time.Now()
	if err := c.nodes[0].Leave(); err != nil {
		return 0, err
	}
	c.nodes = c.nodes[1:]
	err := c.awaitWhole(ctx)
	return time.Since(start), err
}

// withDirtyFiles measures the seconds that a change of members takes.
func withDirtyFiles(change func(context.Context, *cluster) (time.Duration, error)) measurement {
	return func(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
		l := load{"create-full", r.newName(), r.dirtyFiles * s.block, s, noLimit}
		if _, err := r.drive(ctx, p, l); err != nil {
			return 0, err
		}
		if status, err := r.cluster.nodes[0].Status(); err != nil || status.DirtyBytes < l.size {
			return 0, errors.Join(fmt.Errorf("only %d bytes of %d are dirty", status.DirtyBytes, l.size), err)
		}
		took, err := change(ctx, r.cluster)
		if err == nil {
			err = r.cluster.nodes[0].Flush()
		}
		for i := int64(0); i < r.dirtyFiles && err == nil; i++ {
			err = r.checkShared(fmt.Sprintf("%s/file-%d", l.name, i), i*s.block, s.block)
		}
		return took.Seconds(), errors.Join(err, os.RemoveAll(r.path("shared/"+l.name)))
	}
}

// checkShared compares a file at the cluster's home with a part of the pattern.
func (r *rig) checkShared(name string, offset, size int64) error {
	got, err := os.ReadFile(r.path("shared/" + name))
	if err != nil {
		return err
	}
	pattern, err := os.Open(r.path("pattern"))
	if err != nil {
		return err
	}
	want, err := io.ReadAll(io.NewSectionReader(pattern, offset, size))
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%s at home is not what was written", name)
	}
	return errors.Join(err, pattern.Close())
}
