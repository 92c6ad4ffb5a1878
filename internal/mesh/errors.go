package mesh

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nearside/nearside/internal/fsys"
)

// ErrUnreachable says that a call got no answer, and so may or may not have
// run, or that the other node has no such handler yet.
var ErrUnreachable = errors.New("the node cannot be reached")

// Why a handshake fails. A call that fails for one of these also matches
// ErrUnreachable.
var (
	ErrWrongSecret  = errors.New("the two nodes have different cluster secrets")
	ErrOtherVersion = errors.New("the two nodes speak different versions of the cluster protocol")
	ErrOtherCluster = errors.New("the two nodes belong to different clusters")
	ErrOtherNode    = errors.New("another node than the one expected has that address")
)

var (
	errClosed    = errors.New("this node is stopping")
	errNoCluster = errors.New("one of the two nodes has not joined a cluster yet")
)

func unreachable(cause error) error { return fmt.Errorf("%w: %w", ErrUnreachable, cause) }

var registered sync.Map // name -> error

// RegisterError makes errors.Is(_, err) survive the trip from a handler to its
// caller. Call it from init.
func RegisterError(name string, err error) {
	if _, taken := registered.LoadOrStore(name, err); taken {
		panic("mesh: two errors are registered as " + name)
	}
}

func init() {
	for name, err := range map[string]error{
		"mesh.Unreachable": ErrUnreachable, "context.Canceled": context.Canceled, "context.DeadlineExceeded": context.DeadlineExceeded,
		"fsys.NotPermitted": fsys.ErrNotPermitted, "fsys.Access": fsys.ErrAccess, "fsys.NotExist": fsys.ErrNotExist,
		"fsys.Exist": fsys.ErrExist, "fsys.CrossDevice": fsys.ErrCrossDevice, "fsys.NotDir": fsys.ErrNotDir,
		"fsys.IsDir": fsys.ErrIsDir, "fsys.Invalid": fsys.ErrInvalid, "fsys.TooBig": fsys.ErrTooBig,
		"fsys.NoSpace": fsys.ErrNoSpace, "fsys.Quota": fsys.ErrQuota, "fsys.ReadOnly": fsys.ErrReadOnly,
		"fsys.TooManyLinks": fsys.ErrTooManyLinks, "fsys.NameTooLong": fsys.ErrNameTooLong, "fsys.NotEmpty": fsys.ErrNotEmpty,
		"fsys.Stale": fsys.ErrStale, "fsys.BadHandle": fsys.ErrBadHandle, "fsys.NotSupported": fsys.ErrNotSupported,
		"fsys.Guard": fsys.ErrGuard, "fsys.Busy": fsys.ErrBusy,
	} {
		RegisterError(name, err)
	}
}

// failure is an error on its way to, or arrived at, another node.
type failure struct {
	Text    string
	Matches []string // names of registered errors
}

func failureOf(err error) *failure {
	f := &failure{Text: err.Error()}
	for name, known := range registered.Range {
		if errors.Is(err, known.(error)) {
			f.Matches = append(f.Matches, name.(string))
		}
	}
	return f
}

func (f *failure) Error() string { return f.Text }

func (f *failure) Unwrap() []error {
	var matches []error
	for _, name := range f.Matches {
		if known, ok := registered.Load(name); ok {
			matches = append(matches, known.(error))
		}
	}
	return matches
}
