package queue

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// errAgain ends a replay that met something passing.
var errAgain = errors.New("try again")

// attempt is one replay of one update.
type attempt struct {
	session
	tenure *catalog.Tenure
	abort  context.CancelFunc
	update catalog.Update // as it was before this attempt
	// doubt says that an earlier attempt may have run at home, its reply lost.
	doubt bool
	// results are recorded in the transaction that finishes the update.
	results []func(*catalog.Tx)
}

// takeoverPause lets the last calls of a node that was given up for dead land.
const takeoverPause = time.Second

func (q *Queue) replay(ctx context.Context, seq catalog.Seq) outcome {
	a, err := q.begin(seq)
	switch {
	case errors.Is(err, errNotOurs):
		return elsewhere
	case err != nil:
		return cutOff
	case a == nil:
		return replayed // it was cancelled
	}
	ctx, a.abort = context.WithCancel(remote.WithPermit(ctx, a.tenure.Valid))
	defer a.abort()
	defer context.AfterFunc(a.tenure.Context, a.abort)()
	if last := a.update.Runner.Node; last != 0 && last != a.tenure.Node {
		sleep(ctx, takeoverPause)
	}
	err = q.link.Do(ctx, func(ctx context.Context, home remote.Home) error {
		a.session = session{q, ctx, home, a.update.Who}
		return a.run()
	})
	if err == nil {
		if err = a.tenure.Do(a.finish); err == nil {
			if a.update.Hold != (catalog.Hold{}) {
				q.logger.Info("a held update reached home", "op", a.update.Op, "path", q.PathOf(&a.update))
			}
			return replayed
		}
	}
	passing := unknownOutcome(err) || errors.Is(err, errAgain) || errors.Is(err, fsys.ErrBusy)
	// A mere failure gets a second try before it is held.
	if passing || !a.doubt && !refused(err) && !errors.As(err, new(clash)) {
		q.letGo(a, nil)
		if passing {
			return cutOff
		}
		return failed
	}
	q.letGo(a, err)
	return failed
}

func unknownOutcome(err error) bool {
	return errors.Is(err, remote.ErrUnreachable) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}

// begin claims an update, and durably notes that it may run at home from now on.
func (q *Queue) begin(seq catalog.Seq) (a *attempt, err error) {
	tenure := q.catalog.Tenure()
	if q.catalog.Mesh() != nil { // most updates are another's, which needs no transaction to tell
		if err := q.checkOursAsRead(seq, tenure.TenureID); err != nil {
			return nil, err
		}
	}
	err = tenure.Do(func(tx *catalog.Tx) error {
		a = nil
		u := tx.Update(seq)
		if u == nil {
			return nil
		}
		if !isOurs(u, tx.Inode(u.Object), tx.View(), tenure.TenureID) {
			return errNotOurs
		}
		if u.Dropped {
			retire(tx, u)
			return nil
		}
		a = &attempt{tenure: tenure, update: *u, doubt: u.Attempted}
		u.Attempted, u.Runner = true, tenure.TenureID
		object := tx.Inode(u.Object)
		if object.Queued.OpenData == seq {
			object.Queued.OpenData = 0
		}
		if at, ok := newName(u); ok {
			object.Home.AddPlace(at)
		}
		return nil
	})
	return a, err
}

// newName is the name that u gives to a file that home already has.
func newName(u *catalog.Update) (catalog.Place, bool) {
	if u.Op == catalog.OpRename {
		return u.To, true
	}
	return u.At, u.Op == catalog.OpLink
}

// run replays the update as the user who made it, so that home has the last
// word on permission and files arrive with their owner.
func (a *attempt) run() error {
	object, err := a.inode(a.update.Object)
	if err != nil {
		return err
	}
	for _, a.who = range a.identities(object) {
		a.results = nil
		if err = a.runAsOne(object); !denied(err) {
			break
		}
	}
	if (errors.Is(err, fsys.ErrStale) || errors.Is(err, errMoved)) && a.isMoot(object) {
		a.results = nil
		return nil
	}
	return err
}

// isMoot reports whether both sides have removed a file, and none of its updates
// does anything to another.
func (a *attempt) isMoot(object *catalog.Inode) bool {
	if !object.Gone || !object.Bound() {
		return false
	}
	for u := range updatesOf(object, a.readUpdate) {
		if u.Victim != 0 {
			return false
		}
	}
	_, _, err := a.stat(object.ID)
	return errors.Is(err, fsys.ErrStale)
}

// identities adds stand-ins for root, whom home may squash: the owner of the
// file and that of its directory.
func (a *attempt) identities(object *catalog.Inode) []fsys.Cred {
	all := []fsys.Cred{a.update.Who}
	if !a.update.Who.IsRoot() {
		return all
	}
	all = append(all, ownerOf(object.Attr))
	if dir, err := a.inode(a.update.At.Dir); err == nil && a.update.Op != catalog.OpCreate {
		all = append(all, ownerOf(dir.Attr))
	}
	return slices.CompactFunc(all, func(a, b fsys.Cred) bool { return a.UID == b.UID })
}

func (a *attempt) runAsOne(object *catalog.Inode) error {
	switch a.update.Op {
	case catalog.OpCreate:
		return a.create(object)
	case catalog.OpData:
		return a.sendData()
	case catalog.OpAttr:
		return a.setAttr()
	case catalog.OpLink:
		return a.addLink()
	case catalog.OpRename:
		return a.rename()
	case catalog.OpRemove:
		return a.remove()
	}
	return fmt.Errorf("operation %d is unknown to this build", a.update.Op)
}

// record changes an inode when the update is finished.
func (a *attempt) record(id fsys.FileID, change func(*catalog.Tx, *catalog.Inode)) {
	a.results = append(a.results, func(tx *catalog.Tx) {
		if node := tx.Inode(id); node != nil {
			change(tx, node)
			node.Home.Settled = tx.Index()
		}
	})
}

func (a *attempt) finish(tx *catalog.Tx) error {
	for _, result := range a.results {
		result(tx)
	}
	if u := tx.Update(a.update.Seq); u != nil {
		retire(tx, u)
	}
	return nil
}

// letGo gives up the claim on an update that is not done. With a cause it is
// held: kept for the admin to see, and tried again for ever.
func (q *Queue) letGo(a *attempt, cause error) {
	if errors.Is(cause, fsys.ErrStale) {
		cause = clash("it, or its directory, was removed or replaced at home")
	}
	news := false
	err := a.tenure.Do(func(tx *catalog.Tx) error {
		u := tx.Update(a.update.Seq)
		switch news = false; {
		case u == nil:
		case u.Dropped:
			retire(tx, u)
		case cause == nil:
			u.Runner = catalog.TenureID{}
		default:
			news, u.Runner = u.Hold == catalog.Hold{}, catalog.TenureID{}
			hold(tx, u, cause, a.doubt)
			// A removal could not cancel it while it ran.
			if object := tx.Inode(u.Object); object.Gone && cancel(tx, object) {
				news = false
			}
		}
		return nil
	})
	if err == nil && news {
		q.logger.Warn("an update is held", "op", a.update.Op, "path", q.PathOf(&a.update), "cause", cause)
	}
}

func hold(tx *catalog.Tx, u *catalog.Update, cause error, doubt bool) {
	u.Hold = catalog.Hold{Cause: cause.Error(), Conflict: errors.As(cause, new(clash))}
	u.Failures++
	if u.At.Dir != 0 && (errors.Is(cause, errTaken) || !doubt && (u.Hold.Conflict || refused(cause))) {
		u.Attempted = false // what is under the name now is not of our making
		if at, ok := newName(u); ok {
			tx.Inode(u.Object).Home.DropPlace(at)
		}
	}
}

func denied(err error) bool {
	return !unknownOutcome(err) && (errors.Is(err, fsys.ErrAccess) || errors.Is(err, fsys.ErrNotPermitted))
}

// refused reports whether home certainly did nothing.
func refused(err error) bool {
	return denied(err) || slices.ContainsFunc([]error{
		fsys.ErrNoSpace, fsys.ErrQuota, fsys.ErrReadOnly, fsys.ErrNameTooLong,
		fsys.ErrNotSupported, fsys.ErrInvalid, fsys.ErrCrossDevice, fsys.ErrTooManyLinks,
	}, func(refusal error) bool { return errors.Is(err, refusal) })
}

// optional drops the error of a step that an update can do without, unless
// another attempt may do better.
func optional(err error) error {
	if unknownOutcome(err) || errors.Is(err, fsys.ErrBusy) {
		return err
	}
	return nil
}
