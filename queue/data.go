package queue

import (
	"errors"
	"sync"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/chunks"
	"github.com/nearside/nearside/internal/custody"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

const (
	// A pass keeps noting that its writes may land for writeWindow more, so
	// that after a crash or a cut it can tell them from someone else's.
	// A cluster's note can be held up for as long as a failover takes.
	writeWindow        = 3 * time.Second
	clusterWriteWindow = 8 * time.Second
	renewEvery         = time.Second

	ownerWrite fsys.Mode = 0o200
)

// sendData makes one pass over what is dirty. Writes that come after it began
// have queued an update of their own.
func (a *attempt) sendData() error {
	err := a.sendPass(false)
	if denied(err) {
		// Some homes go by the mode even for the owner, who was allowed to write
		// when it opened the file.
		if node, _ := a.inode(a.update.Object); node != nil && node.UID == a.who.UID && node.Home.Seen.Mode&ownerWrite == 0 {
			return a.sendPass(true)
		}
	}
	return err
}

// pass is one attempt to bring a file's data home.
type pass struct {
	*attempt
	send *custody.Pass
	// mode is what home's file is to be left with, if we disturb it.
	mode    fsys.Mode
	before  remote.File
	writing catalog.Writing
}

func (a *attempt) sendPass(lend bool) error {
	object, before, err := a.stat(a.update.Object)
	if err != nil {
		return err
	}
	if !Untouched(object, before.Attr, false) {
		return errChanged
	}
	send, err := a.custody.BeginPass(a.ctx, object.ID)
	if errors.Is(err, custody.ErrLost) && object.Gone {
		return nil // only a rename or link still waited for it
	}
	if err != nil {
		return err
	}
	defer send.Close()
	if object, err = a.inode(object.ID); err != nil { // its times are at least as new as the pass
		return err
	}

	state, edge := send.State(), *object
	edge.NoteWrites(state.Size, state.Written)
	p := &pass{attempt: a, send: send, mode: before.Attr.Mode, before: before, writing: catalog.Writing{
		Active: true, MTime: edge.MTime, Until: a.writesLandBy(), LentWrite: lend || object.Home.Writing.LentWrite,
		MinSize: min(before.Attr.Size, state.Base), MaxSize: max(before.Attr.Size, state.Size),
	}}
	if object.Home.Writing.LentWrite {
		p.mode &^= ownerWrite
	}
	p.before.Attr.Mode = p.mode
	if err := a.beginWriting(p.before, p.writing); err != nil {
		return err
	}
	stop := p.keepRenewing()
	after, err := p.run()
	stop()
	if err != nil {
		return p.abandon(err)
	}
	a.record(object.ID, func(tx *catalog.Tx, node *catalog.Inode) {
		absorb(tx, node, p.before.Attr, after, 0, true)
		node.NoteWrites(state.Size, state.Written)
		node.Used, node.Home.Checked = after.Attr.Used, now()
	})
	return nil
}

func (a *attempt) writesLandBy() fsys.Time {
	if a.catalog.Mesh() != nil {
		return a.clock.now() + fsys.Time(clusterWriteWindow)
	}
	return a.clock.now() + fsys.Time(writeWindow)
}

func (p *pass) keepRenewing() (stop func()) {
	done := make(chan struct{})
	var renewer sync.WaitGroup
	renewer.Go(func() {
		ticker := time.NewTicker(renewEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				p.renew()
			case <-done:
				return
			}
		}
	})
	return func() { close(done); renewer.Wait() }
}

func (p *pass) renew() {
	dropped := false
	err := p.tenure.Do(func(tx *catalog.Tx) error {
		if u := tx.Update(p.update.Seq); u != nil {
			dropped = u.Dropped
			tx.Inode(u.Object).Home.Writing.Until = p.writesLandBy()
		}
		return nil
	})
	if dropped || err != nil {
		p.abort()
	}
}

func (p *pass) run() (remote.File, error) {
	state, size := p.send.State(), p.before.Attr.Size
	if p.writing.LentWrite {
		if _, err := p.set(p.who, fsys.Change{Fields: fsys.FieldMode, Mode: p.mode | ownerWrite}); err != nil {
			return remote.File{}, err
		}
	}
	// What home has above Base was truncated away, or is from a pass cut short.
	if size > state.Base {
		size = state.Base
		if _, err := p.set(p.who, fsys.Change{Fields: fsys.FieldSize, Size: size}); err != nil {
			return remote.File{}, err
		}
	}
	end, err := p.writeAll()
	if err != nil {
		return remote.File{}, err
	}
	if max(size, end) != state.Size {
		if _, err := p.set(p.who, fsys.Change{Fields: fsys.FieldSize, Size: state.Size}); err != nil {
			return remote.File{}, err
		}
	}
	after, err := p.restore(fsys.FieldMTime)
	if err != nil {
		return after, err
	}
	if after.Attr.Size != state.Size {
		return after, errChanged
	}
	return after, p.send.Finish()
}

func (p *pass) set(who fsys.Cred, change fsys.Change) (remote.File, error) {
	return p.home.SetAttr(p.ctx, who, p.before.Handle, change)
}

// restore puts back the mode if the pass disturbed it, and sets fields. Only
// the owner may, and if home will not have it, the data still counts.
func (p *pass) restore(fields fsys.Fields) (remote.File, error) {
	if p.writing.LentWrite || p.update.Who.IsRoot() && p.mode&(fsys.SetUID|fsys.SetGID) != 0 {
		fields |= fsys.FieldMode
	}
	if fields != 0 {
		after, err := p.set(ownerOf(p.before.Attr), fsys.Change{Fields: fields, Mode: p.mode, MTime: p.writing.MTime})
		if !refused(err) {
			return after, err
		}
	}
	return p.home.Stat(p.ctx, p.who, p.before.Handle)
}

// abandon records as closely as it can what a failed pass left at home.
func (p *pass) abandon(cause error) error {
	p.renew()
	switch {
	case unknownOutcome(cause) || errors.Is(cause, errChanged):
		return cause
	case errors.Is(cause, fsys.ErrStale):
		return errAgain // the next attempt looks for the file
	}
	// Every call was answered, so home's file is at rest.
	if left, err := p.restore(0); err == nil && left.Attr.ID == p.before.Attr.ID {
		if err := p.beginWriting(left, catalog.Writing{}); err != nil {
			return err
		}
	}
	if errors.Is(cause, chunks.ErrSuperseded) {
		return errAgain
	}
	return cause
}
