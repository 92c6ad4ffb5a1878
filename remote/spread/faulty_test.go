package spread

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/remote"
)

// opPing lets a fault see pings.
const opPing operation = 0

// fault runs before a call, and fails it by returning an error.
type fault func(context.Context, operation) error

var errRefused = unreachable(errors.New("connection refused"))

func refuse(context.Context, operation) error { return errRefused }

func staySilent(ctx context.Context, _ operation) error {
	<-ctx.Done()
	return ctx.Err()
}

func only(wanted operation, f fault) fault {
	return func(ctx context.Context, op operation) error {
		if op != wanted {
			return nil
		}
		return f(ctx, op)
	}
}

// faulty is a server that counts calls, and that a test can break or restart.
type faulty struct {
	remote.Home
	restarts atomic.Uint32

	mu    sync.Mutex // guards the fields below
	fault fault
	calls map[operation]int
}

func (f *faulty) set(fault fault) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fault = fault
}

func (f *faulty) count(op operation) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.calls[op]
}

func (f *faulty) enter(ctx context.Context, op operation) error {
	f.mu.Lock()
	if f.calls == nil {
		f.calls = map[operation]int{}
	}
	f.calls[op]++
	fault := f.fault
	f.mu.Unlock()
	if fault == nil {
		return nil
	}
	return fault(ctx, op)
}

// verifier is the same for all servers that have not restarted, as Ganesha's is
// for those that started in the same second.
func (f *faulty) verifier() fsys.Verifier { return fsys.Verifier{byte(f.restarts.Load())} }

func (f *faulty) Ping(ctx context.Context) error {
	if err := f.enter(ctx, opPing); err != nil {
		return err
	}
	return f.Home.Ping(ctx)
}

func (f *faulty) Root(ctx context.Context) (remote.File, error) {
	if err := f.enter(ctx, opRoot); err != nil {
		return remote.File{}, err
	}
	return f.Home.Root(ctx)
}

func (f *faulty) Stat(ctx context.Context, who fsys.Cred, file remote.Handle) (remote.File, error) {
	if err := f.enter(ctx, opStat); err != nil {
		return remote.File{}, err
	}
	return f.Home.Stat(ctx, who, file)
}

func (f *faulty) Read(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, buf []byte) (int, remote.File, error) {
	if err := f.enter(ctx, opRead); err != nil {
		return 0, remote.File{}, err
	}
	return f.Home.Read(ctx, who, file, offset, buf)
}

func (f *faulty) Write(ctx context.Context, who fsys.Cred, file remote.Handle, offset int64, data []byte, stable bool) (remote.Receipt, error) {
	if err := f.enter(ctx, opWrite); err != nil {
		return remote.Receipt{}, err
	}
	// Only its permit stops a write that has got this far.
	receipt, err := f.Home.Write(context.WithoutCancel(ctx), who, file, offset, data, stable)
	receipt.Verifier = f.verifier()
	return receipt, err
}

func (f *faulty) Commit(ctx context.Context, who fsys.Cred, file remote.Handle) (fsys.Verifier, error) {
	if err := f.enter(ctx, opCommit); err != nil {
		return fsys.Verifier{}, err
	}
	_, err := f.Home.Commit(ctx, who, file)
	return f.verifier(), err
}

func (f *faulty) Remove(ctx context.Context, who fsys.Cred, dir remote.Handle, name string, kind fsys.Kind) error {
	if err := f.enter(ctx, opRemove); err != nil {
		return err
	}
	return f.Home.Remove(ctx, who, dir, name, kind)
}
