package main

import (
	"context"
	"fmt"
	"os/exec"
	"time"
)

// job is one row of the report.
type job struct {
	name, title string
	shape
	table   table
	measure measurement
}

// measurement returns blocks, or calls, a second. For the table elasticity it
// returns seconds.
type measurement func(context.Context, *rig, peer, shape) (float64, error)

// table says what a job is held against.
type table int

const (
	overLink table = iota
	onDisk
	overStreams
	withCopies
	elasticity
)

var jobs = []job{
	{"cold-read", "cold read, 4 x 64 KiB in flight", shape{64 * kibibyte, 4}, overLink, coldRead},
	{"write-back", "write-back", shape{mebibyte, 8}, overLink, writeBack},
	{"read-1m", "cached 1 MiB reads, 8 in flight", shape{mebibyte, 8}, onDisk, cachedReads},
	{"read-4k-1", "cached 4 KiB random reads, 1 in flight", shape{4 * kibibyte, 1}, onDisk, cachedReads},
	{"read-4k-32", "cached 4 KiB random reads, 32 in flight", shape{4 * kibibyte, 32}, onDisk, cachedReads},
	{"write-4k-1", "4 KiB FILE_SYNC random writes, 1 in flight", shape{4 * kibibyte, 1}, onDisk, syncWrites},
	{"write-4k-32", "4 KiB FILE_SYNC random writes, 32 in flight", shape{4 * kibibyte, 32}, onDisk, syncWrites},
	{"write-1m", "1 MiB writes, 8 in flight, then COMMIT", shape{mebibyte, 8}, onDisk, streamingWrites},
	{"create", "creates, 32 in flight", shape{1, 32}, onDisk, creates},
	{"nxm-read", "ingest of one file", shape{mebibyte, 16}, overStreams, onCluster(ingest)},
	{"nxm-write", "write-back of one file", shape{mebibyte, 8}, overStreams, onCluster(parallelWriteBack)},
	{"copied-4k-32", "4 KiB FILE_SYNC random writes, 32 in flight", shape{4 * kibibyte, 32}, withCopies, onCluster(copiedWrites)},
	{"join", "a fourth node joins", shape{64 * kibibyte, 32}, elasticity, onCluster(withDirtyFiles(join))},
	{"leave", "one of three nodes leaves", shape{64 * kibibyte, 32}, elasticity, onCluster(withDirtyFiles(leave))},
}

func (j job) peers() []peer {
	switch j.table {
	case overLink:
		return []peer{nearside, distant}
	case onDisk:
		return []peer{nearside, local, distant}
	case elasticity:
		return []peer{threeNodes}
	default:
		return []peer{threeNodes, oneNode}
	}
}

const noLimit = time.Hour

func coldRead(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	if p == distant { // its rate is steady, and the whole file would take a minute
		return r.drive(ctx, p, load{"read", largeFile, r.largeSize, s, r.duration})
	}
	if err := r.freshAppliance(); err != nil {
		return 0, err
	}
	return r.drive(ctx, p, load{"read", largeFile, r.largeSize, s, noLimit})
}

// writeBack times nearside's flush of a new file, or a client writing the file
// straight to home.
func writeBack(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	l := load{"write", r.newName(), r.largeSize, s, noLimit}
	before, _ := r.link.Bytes()
	rate, err := r.drive(ctx, p, l)
	if err != nil {
		return 0, err
	}
	if p == nearside {
		sent, _ := r.link.Bytes()
		start := time.Now()
		if err := r.appliance.Flush(); err != nil {
			return 0, err
		}
		// What set out before the clock started does not count.
		rate = float64(max(0, l.size-(sent-before))) / float64(s.block) / time.Since(start).Seconds()
	}
	if output, err := exec.CommandContext(ctx, "cmp", r.path("pattern"), r.path("home/"+l.name)).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("check the file at home: %w: %s", err, output)
	}
	return rate, r.remove(ctx, p, l)
}

func cachedReads(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	if p != distant {
		if _, err := r.drive(ctx, p, load{"read", hotFile, r.hotSize, shape{mebibyte, 8}, noLimit}); err != nil {
			return 0, err
		}
	}
	return r.drive(ctx, p, load{"random-read", hotFile, r.hotSize, s, r.duration})
}

func syncWrites(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	return r.drive(ctx, p, load{"random-write", diskFile(p), r.hotSize, s, r.duration})
}

func streamingWrites(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	l := load{"write", r.newName(), r.largeSize, s, r.duration}
	rate, err := r.drive(ctx, p, l)
	if err != nil {
		return 0, err
	}
	return rate, r.remove(ctx, p, l)
}

func creates(ctx context.Context, r *rig, p peer, s shape) (float64, error) {
	return r.drive(ctx, p, load{"create", r.newName(), r.creates, s, r.duration})
}

func (r *rig) newName() string { return fmt.Sprint("turn-", r.turn) }

// remove removes the file that l made.
func (r *rig) remove(ctx context.Context, p peer, l load) error {
	l.action = "remove"
	_, err := r.drive(ctx, p, l)
	return err
}
