package remote

import (
	"context"
	"fmt"
)

type permitKey struct{}

// WithPermit returns a context whose changes ask permit just before they are
// sent, and fail with ErrUnreachable if it, or any permit that ctx has already,
// objects. A permit is asked often, from any goroutine, and must not wait.
func WithPermit(ctx context.Context, permit func() error) context.Context {
	outer, nested := ctx.Value(permitKey{}).(func() error)
	if !nested {
		return context.WithValue(ctx, permitKey{}, permit)
	}
	return context.WithValue(ctx, permitKey{}, func() error {
		if err := outer(); err != nil {
			return err
		}
		return permit()
	})
}

// CheckPermit is what a Home calls, as late as it can, before it sends any part
// of a change. Its error matches only ErrUnreachable.
func CheckPermit(ctx context.Context) error {
	if permit, ok := ctx.Value(permitKey{}).(func() error); ok {
		if err := permit(); err != nil {
			return fmt.Errorf("%w: this node may not change it now: %s", ErrUnreachable, err.Error())
		}
	}
	return nil
}
