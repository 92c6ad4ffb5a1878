package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nearside/nearside/appliance/internal/admin"
	"github.com/nearside/nearside/appliance/internal/human"
)

const (
	directReadSize = 2 << 20 // the whole disk would take a quarter of a minute
	blockSize      = 4 << 10
	blockWrites    = 200
	newFiles       = 20

	patience = 40 * time.Second // for the appliance to do something unasked
)

// story holds what the acts share.
type story struct {
	*stage
	edge   client
	files  tree    // as the edge should show them
	blocks []int64 // the offsets at which the disk was overwritten
}

func (s *stage) play(ctx context.Context, files tree) error {
	appliance := "an appliance"
	if len(s.members) > 0 {
		appliance = fmt.Sprintf("a cluster of %d nodes", len(s.members))
		if err := s.awaitCluster(ctx); err != nil {
			return err
		}
	}
	fmt.Fprintf(s.out, "A client, %s, a link (%v round trip, %g Gb/s) and an NFS home, all on loopback.\n", appliance, roundTrip, bitsPerSecond/1e9)
	if _, err := s.await(ctx, "reach home", func(state admin.ExportStatus) bool { return state.Link == admin.Connected }); err != nil {
		return err
	}
	edge, err := mount(s.nfsAddress, exportPath)
	if err != nil {
		return err
	}
	story := &story{stage: s, edge: edge, files: files}
	defer func() { story.edge.Close() }()
	acts := []func(context.Context) error{story.read, story.workOffline}
	if len(s.members) > 0 {
		acts = append(acts, story.loseNode)
	}
	for _, act := range append(acts, story.catchUp) {
		if err := act(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) heading(format string, args ...any) {
	s.acts++
	fmt.Fprintf(s.out, "\n%d. %s\n", s.acts, fmt.Sprintf(format, args...))
}

func (s *stage) result(label, format string, args ...any) {
	fmt.Fprintf(s.out, "   %-26s %s\n", label, fmt.Sprintf(format, args...))
}

func milliseconds(d time.Duration) string {
	if d < 10*time.Millisecond {
		return fmt.Sprintf("%.2f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%d ms", d.Milliseconds())
}

// await polls the export's status until done likes it.
func (s *stage) await(ctx context.Context, what string, done func(admin.ExportStatus) bool) (admin.ExportStatus, error) {
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		status, err := s.admin.Status(ctx)
		if err != nil {
			return admin.ExportStatus{}, err
		}
		switch state := status.Exports[0]; {
		case state.Conflicts > 0:
			held, err := s.admin.Conflicts(ctx)
			return state, errors.Join(fmt.Errorf("the appliance holds updates that it should have sent: %+v", held.Updates), err)
		case done(state):
			return state, nil
		case time.Now().After(deadline):
			return state, fmt.Errorf("the appliance did not %s within %v: %+v", what, patience, state)
		}
	}
}

func (s *story) read(ctx context.Context) error {
	s.heading("Read a disk image, %s at a time.", human.Size(readSize))
	direct, err := mount(s.homeAddress, "/home")
	if err != nil {
		return err
	}
	defer direct.Close()
	if err := s.readDisk(ctx, "straight from home", direct, directReadSize); err != nil {
		return err
	}
	if err := s.readDisk(ctx, "through nearside, cold", s.edge, diskSize); err != nil {
		return err
	}
	if err := s.readDisk(ctx, "through nearside, warm", s.edge, diskSize); err != nil {
		return err
	}
	return s.readAll(ctx)
}

func (s *story) readDisk(ctx context.Context, label string, from client, size int64) error {
	_, before := s.link.Bytes()
	took, err := from.timeRead(ctx, diskFile, s.files[diskFile][:size])
	if err != nil {
		return fmt.Errorf("%s: %w", label, err)
	}
	_, after := s.link.Bytes()
	s.result(label, "%7.1f MiB/s  (%s in %s; %s came over the link)",
		float64(size)/(1<<20)/took.Seconds(), human.Size(size), milliseconds(took), human.Size(after-before))
	return nil
}

func (s *story) readAll(ctx context.Context) error {
	for _, name := range s.files.names() {
		if _, err := s.edge.timeRead(ctx, name, s.files[name]); err != nil {
			return err
		}
	}
	return nil
}

func (s *story) workOffline(ctx context.Context) error {
	s.heading("Cut the link, and keep working.")
	atHome := s.files.clone()
	s.link.Reset()
	if err := s.readDisk(ctx, "read it again", s.edge, diskSize); err != nil {
		return err
	}
	if err := s.overwriteBlocks(ctx); err != nil {
		return fmt.Errorf("write %s with the link cut: %w", diskFile, err)
	}
	if err := s.changeNames(); err != nil {
		return fmt.Errorf("change names with the link cut: %w", err)
	}
	if err := s.readAll(ctx); err != nil {
		return err
	}
	s.result("read everything back", "%s, all as written", human.Count(len(s.files), "file"))

	state, err := s.await(ctx, "notice the outage", func(state admin.ExportStatus) bool { return state.Link == admin.Disconnected })
	if err != nil {
		return err
	}
	s.result("the appliance reports", "%s, %s queued, %s dirty", state.Link, human.Count(state.QueuedUpdates, "update"), human.Size(state.DirtyBytes))
	if err := atHome.compare(s.homeDir); err != nil {
		return fmt.Errorf("home changed while the link was cut: %w", err)
	}
	s.result("home", "has none of this yet")
	return nil
}

func (s *story) overwriteBlocks(ctx context.Context) error {
	file, err := s.edge.Open(diskFile)
	if err != nil {
		return err
	}
	var times []time.Duration
	for range blockWrites {
		offset, block := rand.Int64N(diskSize/blockSize)*blockSize, randomBytes(blockSize)
		if _, err := file.Seek(offset, io.SeekStart); err != nil {
			return err
		}
		start := time.Now()
		if _, err := file.Write(block); err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		times = append(times, time.Since(start))
		copy(s.files[diskFile][offset:], block)
		s.blocks = append(s.blocks, offset)
	}
	slices.Sort(times)
	s.result("synchronous writes", "%d of %s: median %s, slowest %s",
		len(times), human.Size(blockSize), milliseconds(times[len(times)/2]), milliseconds(times[len(times)-1]))
	return nil
}

func (s *story) changeNames() error {
	start := time.Now()
	if _, err := s.edge.Mkdir("reports", 0o755); err != nil {
		return err
	}
	for i := range newFiles {
		name := fmt.Sprintf("reports/day-%02d.txt", i+1)
		s.files[name] = fmt.Appendf(nil, "Report %d, written while home was away.\n", i+1)
		if err := s.edge.writeFile(name, s.files[name]); err != nil {
			return err
		}
	}
	const draft = settingsFile + ".new"
	s.files[settingsFile] = []byte("replaced at the edge\n")
	if err := s.edge.writeFile(draft, s.files[settingsFile]); err != nil {
		return err
	}
	if err := s.edge.Rename(draft, settingsFile); err != nil {
		return err
	}
	if err := s.edge.Remove(oldLogFile); err != nil {
		return err
	}
	delete(s.files, oldLogFile)
	s.result("files", "%d created, one replaced, one removed in %s", newFiles, milliseconds(time.Since(start)))
	return nil
}

func (s *story) catchUp(ctx context.Context) error {
	s.heading("Mend the link, and ask for nothing.")
	before, _ := s.link.Bytes()
	start := time.Now()
	s.link.Mend()
	if _, err := s.await(ctx, "catch up", func(state admin.ExportStatus) bool {
		return state.Link == admin.Connected && state.QueuedUpdates == 0 && state.DirtyBytes == 0
	}); err != nil {
		return err
	}
	after, _ := s.link.Bytes()
	s.result("the queue is empty", "after %s; %s went over the link", milliseconds(time.Since(start)), human.Size(after-before))
	if err := s.readAll(ctx); err != nil {
		return err
	}
	if err := s.files.compare(s.homeDir); err != nil {
		return fmt.Errorf("home differs from what was written: %w", err)
	}
	s.result("home is verified", "%s and %s, identical byte for byte", human.Count(len(s.files), "file"), human.Size(s.files.size()))
	return nil
}
