package demo

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/nearside/nearside/appliance/internal/human"
)

// loseNode destroys the node that took every write, while the link is cut.
func (s *story) loseNode(ctx context.Context) error {
	victim, survivor := s.members[0], s.members[1]
	s.heading("With the link still cut, destroy %s, which took all those writes.", victim.name)
	s.edge.Close()
	start := time.Now()
	victim.kill()
	<-victim.ended
	if err := os.RemoveAll(victim.dataDir); err != nil {
		return err
	}
	s.result(victim.name, "killed with SIGKILL, and its data_dir deleted")

	if err := persist(ctx, func() error { return survivor.hasNodes(ctx, len(s.members)-1) }); err != nil {
		return fmt.Errorf("%s did not take over: %w", survivor.name, err)
	}
	s.result("the others take over", "after %s", milliseconds(time.Since(start)))
	s.use(survivor)
	edge, err := mount(s.nfsAddress, exportPath)
	if err != nil {
		return err
	}
	s.edge = edge
	if err := s.readWritten(ctx); err != nil {
		return fmt.Errorf("read through %s: %w", survivor.name, err)
	}
	s.result("read back through "+survivor.name, "every acknowledged write: %s and %s",
		human.Count(len(s.blocks), "block"), human.Count(len(s.files)-1, "file"))

	const name = "reports/after-the-loss.txt"
	s.files[name] = []byte("Written with home away and a node gone.\n")
	if err := s.edge.writeFile(name, s.files[name]); err != nil {
		return err
	}
	s.result("keep writing", "one more file")
	return nil
}

// readWritten leaves out the disk's clean bytes. They have one copy at the
// edge, so some are now only at home.
func (s *story) readWritten(ctx context.Context) error {
	for _, offset := range s.blocks {
		if err := s.edge.check(ctx, diskFile, offset, s.files[diskFile][offset:][:blockSize]); err != nil {
			return err
		}
	}
	for _, name := range s.files.names() {
		if name == diskFile {
			continue
		}
		if err := s.edge.check(ctx, name, 0, s.files[name]); err != nil {
			return err
		}
	}
	return nil
}
